//go:build fault_noversion

package fault

// NoVersionCheck makes an open keep and fetch pages whatever the version.
const NoVersionCheck = true
