package origin

import "testing"

func TestOnlyKnownKindsAreSound(t *testing.T) {
	for kind, sound := range map[Kind]bool{
		{"nfs", true}: true, {"nfs4", true}: true, {"ext4", true}: true, {"fuse.labnfs", true}: true,
		{"nfs4", false}: false, {"fuse.sshfs", true}: false, {"fuse", true}: false, {"squashfs", true}: false, {"erofs", true}: false, {"overlay", true}: false, {}: false,
	} {
		if err := kind.Unsound(); (err == nil) != sound {
			t.Errorf("%+v: %v", kind, err)
		}
	}
}
