package ledger

// DescriptorTable names the worker's table of descriptors, which outlives it unless the keeper is killed too.
type DescriptorTable uint32

// FD is a descriptor's number together with the table that it is valid in.
type FD uint64

// Keep returns a descriptor of this worker's in the form for a record.
func (l *Ledger) Keep(fd int) FD { return FD(l.table)<<32 | FD(fd) }

// Claim returns a record's descriptor if it has survived. It is for a worker that resumes, before any request is served.
func (l *Ledger) Claim(kept FD) (fd int, survived bool) {
	if DescriptorTable(kept>>32) != l.table {
		return 0, false
	}
	l.claimed = append(l.claimed, int(uint32(kept)))
	return int(uint32(kept)), true
}

// Claimed returns the descriptors that have been claimed. The worker closes the others that it has inherited.
func (l *Ledger) Claimed() []int { return l.claimed }
