package lab

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/pagemesh/pagemesh/tests/internal/poll"
)

// Disk is the part of pagemesh status --json that describes the disk tier.
type Disk struct {
	State         string `json:"state"`
	UsedBytes     int64  `json:"used_bytes"`
	FileBytes     int64  `json:"file_bytes"`
	PinnedBytes   int64  `json:"pinned_bytes"`
	QueuedBytes   int64  `json:"queued_bytes"`
	DroppedBytes  int64  `json:"dropped_bytes"`
	EvictedBytes  int64  `json:"evicted_bytes"`
	ReusedBytes   int64  `json:"reused_bytes"`
	ServedBytes   int64  `json:"served_bytes"`
	DamagedChunks int64  `json:"damaged_chunks"`
}

// AwaitDisk returns the state of the disk tier, once nothing waits to be stored and it passes the checks.
func (a *Agent) AwaitDisk(checks ...func(Disk) error) (d Disk, err error) {
	err = poll.Until(func() error {
		output, err := a.control("status", "--json")
		if err != nil {
			return err
		}
		status := struct{ Disk *Disk }{}
		if err := json.Unmarshal(output, &status); err != nil || status.Disk == nil {
			return poll.Hopeless(errors.Join(err, errors.New("the status shows no disk tier")))
		}
		d = *status.Disk
		if d.QueuedBytes > 0 {
			return fmt.Errorf("%d bytes wait for the disk", d.QueuedBytes)
		}
		for _, check := range checks {
			err = errors.Join(err, check(d))
		}
		return err
	})
	return d, err
}
