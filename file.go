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

// File names a file between nodes. Device numbers and handles differ by node,
// so they have no part in it.
type File struct {
	FileSystem FileSystem `cbor:"1,keyasint"`
	Inode      uint64     `cbor:"2,keyasint"`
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
