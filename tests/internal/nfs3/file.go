package nfs3

// Mount asks the server's mount service for the root of an export.
func (c Caller) Mount(path string) (root Handle, err error) {
	err = c.call(procMount, encoder{}.text(path), nil, func(d *decoder) { root = Handle(d.bytes()) })
	return root, err
}

// Getattr returns a file's attributes.
func (c Caller) Getattr(h Handle) (a Attr, err error) {
	err = c.call(procGetattr, on(h), nil, func(d *decoder) { a = d.attr() })
	return a, err
}

// Setattr changes a file's attributes and returns the new ones.
func (c Caller) Setattr(h Handle, change Change) (a Attr, err error) {
	var given bool
	err = c.call(procSetattr, on(h).change(change).flag(false), nil, func(d *decoder) { a, given = d.attrAfterChange() })
	if err == nil && !given {
		return c.Getattr(h)
	}
	return a, err
}

// Access returns which of the wanted rights the caller has, and the file's attributes.
func (c Caller) Access(h Handle, wanted Rights) (granted Rights, a Attr, err error) {
	var given bool
	err = c.call(procAccess, on(h).u32(uint32(wanted)), nil, func(d *decoder) {
		a, given = d.optionalAttr()
		granted = Rights(d.u32())
	})
	if err == nil && !given {
		a, err = c.Getattr(h)
	}
	return granted, a, err
}

// Readlink returns the target of a symbolic link.
func (c Caller) Readlink(h Handle) (target string, err error) {
	err = c.call(procReadlink, on(h), nil, func(d *decoder) {
		d.optionalAttr()
		target = string(d.bytes())
	})
	return target, err
}

// Read fills buf from the file, and stops short only at its end.
func (c Caller) Read(h Handle, offset uint64, buf []byte) (n int, err error) {
	for end := false; err == nil && !end && n < len(buf); {
		err = c.call(procRead, on(h).u64(offset+uint64(n)).u32(uint32(min(len(buf)-n, MaxIO))), nil, func(d *decoder) {
			d.optionalAttr()
			count := d.u32()
			end = d.flag() || count == 0
			n += copy(buf[n:], d.bytes())
		})
	}
	return n, err
}

// Write writes all of data, which is safe only after a Commit that returns the same verifier.
func (c Caller) Write(h Handle, offset uint64, data []byte) (v Verifier, err error) {
	const unstable = 0
	for n := 0; err == nil && n < len(data); {
		part := data[n:min(len(data), n+MaxIO)]
		size := uint32(len(part))
		err = c.call(procWrite, on(h).u64(offset+uint64(n)).u32(size).u32(unstable).u32(size), part, func(d *decoder) {
			d.attrAfterChange()
			n += int(d.u32())
			d.u32() // how stable the data is
			v = Verifier(d.u64())
		})
	}
	return v, err
}

// Commit makes all writes to the file stable.
func (c Caller) Commit(h Handle) (v Verifier, err error) {
	err = c.call(procCommit, on(h).u64(0).u32(0), nil, func(d *decoder) {
		d.attrAfterChange()
		v = Verifier(d.u64())
	})
	return v, err
}

// Space is the size of a file system, and how much of it is unused.
type Space struct{ Bytes, FreeBytes, AvailableBytes, Files, FreeFiles uint64 }

// Fsstat returns the space of the file system that holds a file.
func (c Caller) Fsstat(h Handle) (s Space, err error) {
	err = c.call(procFsstat, on(h), nil, func(d *decoder) {
		d.optionalAttr()
		s = Space{d.u64(), d.u64(), d.u64(), d.u64(), d.u64()}
	})
	return s, err
}
