package nfs3

// Lookup finds the file that has a name.
func (c Caller) Lookup(name Name) (f File, err error) {
	var given bool
	err = c.call(procLookup, encoder{}.entry(name), nil, func(d *decoder) {
		f.Handle = Handle(d.bytes())
		f.Attr, given = d.optionalAttr()
	})
	if err == nil && !given {
		f.Attr, err = c.Getattr(f.Handle)
	}
	return f, err
}

// Create makes a regular file, or fails with EEXIST.
func (c Caller) Create(name Name, mode uint32) (File, error) {
	const guarded = 1
	return c.make(procCreate, name, encoder{}.entry(name).u32(guarded).change(Change{Mode: &mode}))
}

// Mkdir makes a directory.
func (c Caller) Mkdir(name Name, mode uint32) (File, error) {
	return c.make(procMkdir, name, encoder{}.entry(name).change(Change{Mode: &mode}))
}

// Symlink makes a symbolic link.
func (c Caller) Symlink(name Name, target string) (File, error) {
	return c.make(procSymlink, name, encoder{}.entry(name).change(Change{}).text(target))
}

func (c Caller) make(p procedure, name Name, args encoder) (f File, err error) {
	var given bool
	err = c.call(p, args, nil, func(d *decoder) {
		if d.flag() {
			f.Handle = Handle(d.bytes())
			f.Attr, given = d.optionalAttr()
		}
	})
	if err == nil && !given {
		return c.Lookup(name)
	}
	return f, err
}

// Link gives a file another name.
func (c Caller) Link(h Handle, name Name) error {
	return c.call(procLink, on(h).entry(name), nil, nil)
}

// Remove deletes the name of a file.
func (c Caller) Remove(name Name) error { return c.call(procRemove, encoder{}.entry(name), nil, nil) }

// Rmdir deletes an empty directory.
func (c Caller) Rmdir(name Name) error { return c.call(procRmdir, encoder{}.entry(name), nil, nil) }

// Rename moves a name, over another if that exists.
func (c Caller) Rename(from, to Name) error {
	return c.call(procRename, encoder{}.entry(from).entry(to), nil, nil)
}

// An Entry is one line of a listing. Its Handle is empty if the server gave
// only the name and the inode number.
type Entry struct {
	File
	Base   string
	Cookie uint64 // where the listing goes on after this entry
}

// A Listing is a stretch of a directory.
type Listing struct {
	Entries  []Entry
	Verifier Verifier
	End      bool
}

// Readdirplus lists a directory from a cookie on. The start is cookie 0.
func (c Caller) Readdirplus(dir Handle, cookie uint64, v Verifier) (l Listing, err error) {
	const nameBytes, replyBytes = 32 << 10, 128 << 10
	err = c.call(procReaddirplus, on(dir).u64(cookie).u64(uint64(v)).u32(nameBytes).u32(replyBytes), nil, func(d *decoder) {
		d.optionalAttr()
		l.Verifier = Verifier(d.u64())
		for d.flag() {
			inode := d.u64()
			e := Entry{Base: string(d.bytes()), Cookie: d.u64()}
			attr, given := d.optionalAttr()
			if d.flag() {
				if h := Handle(d.bytes()); given {
					e.File = File{h, attr}
				}
			}
			e.Attr.Inode = inode
			l.Entries = append(l.Entries, e)
		}
		l.End = d.flag()
	})
	return l, err
}
