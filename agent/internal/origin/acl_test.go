package origin

import (
	"encoding/binary"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/pagemesh/pagemesh/internal/allocs"
)

// posixACL has an entry for each of the given permissions.
func posixACL(permissions ...uint16) []byte {
	acl := binary.LittleEndian.AppendUint32(nil, 2)
	for i, p := range permissions {
		acl = binary.LittleEndian.AppendUint16(acl, 1<<i)
		acl = binary.LittleEndian.AppendUint16(acl, p)
		acl = binary.LittleEndian.AppendUint32(acl, 1001)
	}
	return acl
}

var posixCases = []struct {
	acl    []byte
	public bool
}{
	{posixACL(7, 5, 1), true},
	{posixACL(6, 7, 7), false},
	{posixACL(7, 4, 5, 7, 5), false},
	{posixACL(7, 5, 0), false},
	{posixACL(7, 7)[:19], false},
	{nil, false},
}

func TestPosixPublic(t *testing.T) {
	for _, c := range posixCases {
		if got := posixPublic(c.acl, unix.X_OK); got != c.public {
			t.Errorf("%x: public is %v", c.acl, got)
		}
	}
}

func FuzzPosixPublic(f *testing.F) {
	for _, c := range posixCases {
		f.Add(c.acl)
	}
	f.Fuzz(func(t *testing.T, acl []byte) {
		defer allocs.Limit(t, len(acl), 0)()
		want := len(acl)%8 == 4
		for i := 6; i < len(acl); i += 8 {
			want = want && acl[i]&1 != 0
		}
		if got := posixPublic(acl, unix.X_OK); got != want {
			t.Fatalf("public is %v", got)
		}
	})
}

// ace is an entry of an NFSv4 ACL.
type ace struct {
	kind, flags, mask uint32
	who               string
}

const (
	aceAllow, aceDeny, aceAudit = 0, 1, 2
	aceInheritOnly              = 0x8
	aceList, aceSearch          = 0x1, 0x20
)

var (
	allowAll = ace{aceAllow, 0, aceList | aceSearch, "EVERYONE@"}
	denyOne  = ace{aceDeny, 0, aceSearch, "eve@example"}
)

func nfs4ACL(entries ...ace) []byte {
	acl := binary.BigEndian.AppendUint32(nil, uint32(len(entries)))
	for _, e := range entries {
		for _, word := range []uint32{e.kind, e.flags, e.mask, uint32(len(e.who))} {
			acl = binary.BigEndian.AppendUint32(acl, word)
		}
		acl = slices.Concat(acl, []byte(e.who), make([]byte, -len(e.who)&3))
	}
	return acl
}

var nfs4Cases = []struct {
	name   string
	acl    []byte
	public bool
}{
	{"everyone", nfs4ACL(ace{aceAllow, 0, aceSearch, "OWNER@"}, allowAll), true},
	{"a denial first", nfs4ACL(denyOne, allowAll), false},
	{"a denial last", nfs4ACL(allowAll, denyOne), true},
	{"a denial of something else", nfs4ACL(ace{aceDeny, 0, aceList, "GROUP@"}, allowAll), true},
	{"a denial for heirs", nfs4ACL(ace{aceDeny, aceInheritOnly, aceSearch, "GROUP@"}, allowAll), true},
	{"a grant for heirs", nfs4ACL(ace{aceAllow, aceInheritOnly, aceSearch, "EVERYONE@"}), false},
	{"a grant of something else", nfs4ACL(ace{aceAllow, 0, aceList, "EVERYONE@"}), false},
	{"an audit", nfs4ACL(ace{aceAudit, 0, aceSearch, "EVERYONE@"}), false},
	{"a similar name", nfs4ACL(ace{aceAllow, 0, aceSearch, "EVERYONE@example"}), false},
	{"cut short", nfs4ACL(allowAll)[:31], false},
	{"a length that overflows", append(nfs4ACL(allowAll)[:16], 0xff, 0xff, 0xff, 0xff), false},
	{"no entries", nfs4ACL(), false},
	{"no count", nil, false},
}

func TestNFS4Public(t *testing.T) {
	for _, c := range nfs4Cases {
		if got := nfs4Public(c.acl, unix.X_OK); got != c.public {
			t.Errorf("%s: public is %v", c.name, got)
		}
	}
}

func FuzzNFS4Public(f *testing.F) {
	for _, c := range nfs4Cases {
		f.Add(c.acl, "alice")
	}
	f.Fuzz(func(t *testing.T, acl []byte, who string) {
		defer allocs.Limit(t, len(acl)+len(who), 0)()
		public := nfs4Public(acl, unix.X_OK)
		if len(acl) < 4 {
			return
		}
		after := func(e ace) []byte {
			count := binary.BigEndian.AppendUint32(nil, binary.BigEndian.Uint32(acl)+1)
			return slices.Concat(count, nfs4ACL(e)[4:], acl[4:])
		}
		switch {
		case nfs4Public(after(ace{aceDeny, 0, aceSearch, who}), unix.X_OK):
			t.Error("public, though someone is denied first")
		case nfs4Public(after(ace{aceAllow, 0, aceSearch, who}), unix.X_OK) != (public || who == allowAll.who):
			t.Error("a grant counts for others than it names")
		case nfs4Public(after(ace{aceDeny, aceInheritOnly, aceSearch, who}), unix.X_OK) != public:
			t.Error("an entry for heirs has changed the verdict")
		case !public && nfs4Public(acl[:len(acl)-1], unix.X_OK):
			t.Error("cutting the list short has made it public")
		}
	})
}

func TestReadingIsPublicOnlyIfAllMayRead(t *testing.T) {
	const both = unix.R_OK | unix.X_OK
	search, list := ace{aceAllow, 0, aceSearch, allowAll.who}, ace{aceAllow, 0, aceList, allowAll.who}
	for name, c := range map[string]struct{ got, want bool }{
		"POSIX, all may":            {posixPublic(posixACL(7, 5, 5), both), true},
		"POSIX, one may only pass":  {posixPublic(posixACL(7, 1, 5), both), false},
		"NFSv4, in two grants":      {nfs4Public(nfs4ACL(search, list), both), true},
		"NFSv4, only to pass":       {nfs4Public(nfs4ACL(search), both), false},
		"NFSv4, a denial between":   {nfs4Public(nfs4ACL(search, ace{aceDeny, 0, aceList, "eve"}, list), both), false},
		"NFSv4, a denial of search": {nfs4Public(nfs4ACL(denyOne, allowAll), unix.R_OK), true},
	} {
		if c.got != c.want {
			t.Errorf("%s: public is %v", name, c.got)
		}
	}
}
