package store

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"syscall"

	"github.com/syndtr/goleveldb/leveldb"
	leveldberrors "github.com/syndtr/goleveldb/leveldb/errors"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/storage"
	"github.com/syndtr/goleveldb/leveldb/util"
)

// ErrDamaged is the cause of every error that only Wipe can mend.
var ErrDamaged = errors.New("the cache is damaged")

// index is an ordered map on disk. It is LevelDB because that checks all that it
// reads, and maps nothing: a page fault on a hung disk would stop the whole process
// at the next garbage collection.
type index struct {
	files storage.Storage
	// mu is held shared while db is in use, since Close must not overlap a scan.
	mu sync.RWMutex
	db *leveldb.DB
}

// logged passes on what LevelDB says of records that it has had to skip.
type logged struct {
	storage.Storage
	log *slog.Logger
}

func (l logged) Log(line string) {
	if strings.HasPrefix(line, "journal@drop") {
		l.log.Warn("the disk tier's index had a torn or damaged write, which is left out", "detail", line)
	}
}

func openIndex(d *Dir, c Config, readOnly bool) (*index, error) {
	files, err := storage.OpenFile(d.in(indexName), readOnly)
	if err != nil {
		return nil, indexError(err)
	}
	db, err := leveldb.Open(logged{footed{files}, c.Log}, &opt.Options{
		ReadOnly: readOnly, Filter: filter.NewBloomFilter(10), BlockCacheCapacity: 2 << 20, OpenFilesCacheCapacity: 128,
		DisableLargeBatchTransaction: true,
		// The journal is this long, and counts against the size.
		WriteBuffer: int(min(max(c.Size/128, 64<<10), 2<<20)),
	})
	if err != nil {
		_ = files.Close()
		return nil, indexError(err)
	}
	return &index{files: files, db: db}, nil
}

func indexError(err error) error {
	if err == nil {
		return nil
	}
	// LevelDB does not mark all its findings as corruption. Any error that is not the system's is one.
	_, system := errors.AsType[syscall.Errno](err)
	if leveldberrors.IsCorrupted(err) || !system && !errors.Is(err, leveldb.ErrClosed) && !errors.Is(err, leveldb.ErrReadOnly) {
		return fmt.Errorf("%w: its index: %w", ErrDamaged, err)
	}
	return fmt.Errorf("use the index: %w", err)
}

// unwritable reports whether a write has failed for want of room, now or when the index was opened.
func unwritable(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, leveldb.ErrReadOnly)
}

// get returns nil if there is no such record.
func (x *index) get(key []byte) ([]byte, error) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	record, err := x.db.Get(key, nil)
	if errors.Is(err, leveldb.ErrNotFound) {
		return nil, nil
	}
	return record, indexError(err)
}

// scan visits the records with a prefix, from a key on, until visit returns
// false. Its arguments last until it returns, and it must not use the index.
func (x *index) scan(prefix, from []byte, visit func(key, record []byte) bool) error {
	x.mu.RLock()
	defer x.mu.RUnlock()
	keys := util.BytesPrefix(prefix)
	if from != nil {
		keys.Start = from
	}
	records := x.db.NewIterator(keys, nil)
	defer records.Release()
	for records.Next() && visit(records.Key(), records.Value()) {
	}
	return indexError(records.Error())
}

// write stores all records or none. A nil record is removed. It does not wait
// for the disk: what a power cut undoes, the chunks' checks find.
func (x *index) write(records map[string][]byte) (bytes int64, err error) {
	var batch leveldb.Batch
	for key, record := range records {
		if record == nil {
			batch.Delete([]byte(key))
		} else {
			batch.Put([]byte(key), record)
		}
	}
	return int64(len(batch.Dump())), indexError(x.db.Write(&batch, nil))
}

// compact frees the room of removed records, which otherwise only later writes do.
func (x *index) compact() error { return indexError(x.db.CompactRange(util.Range{})) }

func (x *index) close() {
	x.mu.Lock()
	defer x.mu.Unlock()
	_ = x.db.Close() // the journal has all, and the next open reports any trouble
	_ = x.files.Close()
}

// tableBytes returns the room that the tables in use take.
func (x *index) tableBytes() (bytes int64) {
	var stats leveldb.DBStats
	_ = x.db.Stats(&stats) // fails only once it is closed
	for level, size := range stats.LevelSizes {
		bytes += size + int64(stats.LevelTablesCounts[level])*sector
	}
	return bytes
}

// indexBytes returns the room that the index takes, and how much of that is in tables.
func (d *Dir) indexBytes() (all, tables int64) {
	entries, _ := os.ReadDir(d.in(indexName)) // Gone reports a missing one
	for _, e := range entries {
		if info, err := e.Info(); err == nil {
			bytes := int64(padded(int(info.Size())))
			all += bytes
			if strings.HasSuffix(e.Name(), ".ldb") {
				tables += bytes
			}
		}
	}
	return all, tables
}
