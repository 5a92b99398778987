package origin

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"
)

// The extended attributes that hold access control lists.
const (
	PosixACL = "system.posix_acl_access"
	NFS4ACL  = "system.nfs4_acl"
)

// Public reports whether everyone may search a directory, by its mode and by any ACL
// that the origin shows, and whether it has shown one or that there is none. When in doubt it says no.
func (fd FD) Public(a *Attr) (public, shown bool) { return fd.allows(a, unix.X_OK) }

// HasACL reports whether the origin shows a POSIX ACL.
func (fd FD) HasACL() bool {
	_, err := unix.Getxattr(fd.Path(), PosixACL, nil)
	return err == nil
}

// Allows reports whether everyone surely has some of the rights R_OK and X_OK, in a file
// system that ShowsACLs. One that shows none for this file may still enforce some.
func (fd FD) Allows(a *Attr, rights uint32) bool {
	allows, shown := fd.allows(a, rights)
	return allows && shown
}

func (fd FD) allows(a *Attr, rights uint32) (allows, shown bool) {
	if all := rights * 0o111; uint32(a.Mode)&all != all || rights&unix.W_OK != 0 {
		return false, false
	}
	var acl [4096]byte
	for name, public := range map[string]func([]byte, uint32) bool{PosixACL: posixPublic, NFS4ACL: nfs4Public} {
		n, err := unix.Getxattr(fd.Path(), name, acl[:])
		switch {
		case errors.Is(err, unix.EOPNOTSUPP):
		case errors.Is(err, unix.ENODATA), err == nil && public(acl[:n], rights):
			shown = true
		default:
			return false, false
		}
	}
	return true, shown
}

// posixPublic reads a version, then entries of tag, permissions and id.
func posixPublic(acl []byte, rights uint32) bool {
	const header, entry = 4, 8
	if len(acl) < header || (len(acl)-header)%entry != 0 {
		return false
	}
	for acl = acl[header:]; len(acl) > 0; acl = acl[entry:] {
		if uint32(binary.LittleEndian.Uint16(acl[2:]))&rights != rights {
			return false
		}
	}
	return true
}

// nfs4Public reads a count, then entries of type, flags, mask and name (RFC 7530, 6.2.1).
// The first entry that matches a user decides.
func nfs4Public(acl []byte, rights uint32) bool {
	const allow, deny, inheritOnly, read, execute = 0, 1, 0x8, 0x1, 0x20
	open := rights/unix.R_OK*read | rights&unix.X_OK*execute
	if len(acl) < 4 {
		return false
	}
	for acl = acl[4:]; len(acl) >= 16; {
		kind, flags, mask := binary.BigEndian.Uint32(acl), binary.BigEndian.Uint32(acl[4:]), binary.BigEndian.Uint32(acl[8:])
		length := uint64(binary.BigEndian.Uint32(acl[12:]))
		end := 16 + (length+3)&^3
		if end > uint64(len(acl)) {
			return false
		}
		if flags&inheritOnly == 0 && mask&open != 0 {
			if kind == deny {
				return false
			}
			if kind == allow && string(acl[16:16+length]) == "EVERYONE@" {
				open &^= mask
			}
		}
		acl = acl[end:]
	}
	return open == 0
}
