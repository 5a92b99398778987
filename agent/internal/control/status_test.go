package control

import (
	"reflect"
	"testing"
)

func TestFiguresAddUp(t *testing.T) {
	tiered := Figures{Inodes: 2, Bytes: Bytes{Origin: 1, Disk: 1}, Spared: 0.5, Disk: &Disk{Dir: "/d", UsedBytes: 3, Resets: 1}}
	sum := tiered
	sum.Add(Figures{Inodes: 1, Bytes: Bytes{Peer: 4}, Spared: 1})
	sum.Add(tiered)
	want := Figures{Inodes: 5, Bytes: Bytes{Origin: 2, Disk: 2, Peer: 4}, Spared: 0.75, Disk: &Disk{UsedBytes: 6, Resets: 2}}
	if !reflect.DeepEqual(sum, want) || tiered.Disk.UsedBytes != 3 {
		t.Errorf("the sum is %+v with %+v, and its first part has %+v", sum, sum.Disk, tiered.Disk)
	}
}
