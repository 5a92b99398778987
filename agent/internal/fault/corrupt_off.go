//go:build !fault_corrupt

package fault

// CorruptServing is set by the tag fault_corrupt.
const CorruptServing = false
