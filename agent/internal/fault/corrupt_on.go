//go:build fault_corrupt

package fault

// CorruptServing makes a holder flip a bit in what it sends.
const CorruptServing = true
