package pagemesh

import "crypto/sha256"

// Export is the name under which all nodes know one origin.
type Export string

// FileSystem names one file system within an export, alike on every node.
type FileSystem [16]byte

// FileSystem returns the name of the file system whose root is at the given
// path below the export. The export's own has the path "".
func (e Export) FileSystem(root string) FileSystem {
	sum := sha256.Sum256([]byte(string(e) + "\x00" + root))
	return FileSystem(sum[:len(FileSystem{})])
}

// File names a file in the directory, which is a hint. It may name several: the
// snapshots and subvolumes of an export repeat its inode numbers. See Identity.
type File struct {
	FileSystem FileSystem `cbor:"1,keyasint"`
	Inode      uint64     `cbor:"2,keyasint"`
}

// Handle is a digest of the origin's file handle, alike on every node. It is 0 where
// that is not known: the origin has none, or an earlier release has named the file.
type Handle uint64

// Matches reports whether two files with one File can be the same.
func (h Handle) Matches(other Handle) bool { return h == other || h == 0 || other == 0 }

// Identity tells a file from all others. Safety rests on it and on the Version.
type Identity struct {
	File
	Handle Handle
}

// Version tells one state of a file's contents from another. Safety compares
// versions for equality alone.
type Version struct {
	Size int64 `cbor:"1,keyasint"`
	// Mtime and Ctime are in nanoseconds since 1970, by the server's clock.
	Mtime int64 `cbor:"2,keyasint"`
	Ctime int64 `cbor:"3,keyasint"`
}

// Before reports whether v looks older than w. It is a hint: clocks can step back.
func (v Version) Before(w Version) bool { return v.Ctime < w.Ctime }

// Blocks returns the number of blocks in the file.
func (v Version) Blocks() int64 {
	if v.Size <= 0 {
		return 0
	}
	return (v.Size-1)/BlockSize + 1
}
