//go:build !fault_noversion

package fault

// NoVersionCheck is set by the tag fault_noversion.
const NoVersionCheck = false
