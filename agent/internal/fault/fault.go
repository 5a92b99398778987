// Package fault switches on deliberate faults, by build tag, so that tests can
// show that they would catch them. A normal build has none.
package fault
