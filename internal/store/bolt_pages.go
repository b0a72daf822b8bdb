package store

import (
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"os"
)

// bbolt's file layout, in the machine's byte order.
const (
	pageHeaderSize   = 16 // id 8, kind 2, count 2, overflow 4
	elementSize      = 16
	bucketHeaderSize = 16 // root page 8, sequence 8
	metaSummedSize   = 56

	branchPage   = 0x01
	leafPage     = 0x02
	metaPage     = 0x04
	freelistPage = 0x10
	bucketFlag   = 0x01
)

func uint16At(b []byte, at uint64) uint64 { return uint64(binary.NativeEndian.Uint16(b[at:])) }
func uint32At(b []byte, at uint64) uint64 { return uint64(binary.NativeEndian.Uint32(b[at:])) }
func uint64At(b []byte, at uint64) uint64 { return binary.NativeEndian.Uint64(b[at:]) }

// pageChecker bounds every offset in a file. bbolt follows offsets as raw
// pointers, even in its own check, so a wrong one would end the process.
type pageChecker struct {
	file     *os.File
	pageSize uint64
	// seen has an element for each page that the latest commit counts.
	seen []bool
	// free lists the pages on the latest commit's free list.
	free []uint64
}

func badPage(id uint64) error { return fmt.Errorf("%w: page %d is malformed", ErrDamaged, id) }

func checkPages(path string, pageSize int) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = walkPages(file, pageSize)
	return err
}

func walkPages(file *os.File, pageSize int) (*pageChecker, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	c := &pageChecker{file: file, pageSize: uint64(pageSize)}
	meta, err := c.latestMeta()
	if err != nil {
		return nil, err
	}
	root, freelist, pages := uint64At(meta, 16), uint64At(meta, 32), uint64At(meta, 40)
	if pages > uint64(info.Size())/c.pageSize {
		return nil, fmt.Errorf("%w: the file is cut short, to %d of %d bytes", ErrDamaged, info.Size(), pages*c.pageSize)
	}
	c.seen = make([]bool, pages)
	if err := c.freelist(freelist); err != nil {
		return nil, err
	}
	return c, c.tree(root, true)
}

// latestMeta needs both meta pages to be sound. With the newer one lost, bbolt
// would silently go back a commit, and that could undo a revocation.
func (c *pageChecker) latestMeta() (latest []byte, err error) {
	for id := range uint64(2) {
		page := make([]byte, pageHeaderSize+metaSummedSize+8)
		if _, err := c.file.ReadAt(page, int64(id*c.pageSize)); err != nil {
			return nil, err
		}
		meta := page[pageHeaderSize:]
		sum := fnv.New64a()
		sum.Write(meta[:metaSummedSize])
		if uint64At(page, 0) != id || uint16At(page, 8) != metaPage || sum.Sum64() != uint64At(meta, metaSummedSize) {
			return nil, badPage(id)
		}
		const commitNumber = 48
		if latest == nil || uint64At(meta, commitNumber) > uint64At(latest, commitNumber) {
			latest = meta
		}
	}
	return latest, nil
}

// claim reports whether id is a data page that nothing else has used.
func (c *pageChecker) claim(id uint64) bool {
	if id < 2 || id >= uint64(len(c.seen)) || c.seen[id] {
		return false
	}
	c.seen[id] = true
	return true
}

// read returns a page with its overflow pages.
func (c *pageChecker) read(id uint64) ([]byte, error) {
	if !c.claim(id) {
		return nil, badPage(id)
	}
	var header [pageHeaderSize]byte
	if _, err := c.file.ReadAt(header[:], int64(id*c.pageSize)); err != nil {
		return nil, err
	}
	if uint64At(header[:], 0) != id {
		return nil, badPage(id)
	}
	overflow := uint32At(header[:], 12)
	for i := range overflow {
		if !c.claim(id + 1 + i) {
			return nil, badPage(id)
		}
	}
	page := make([]byte, (1+overflow)*c.pageSize)
	_, err := c.file.ReadAt(page, int64(id*c.pageSize))
	return page, err
}

func (c *pageChecker) freelist(id uint64) error {
	page, err := c.read(id)
	if err != nil {
		return err
	}
	count, ids := uint16At(page, 10), page[pageHeaderSize:]
	if count == 0xffff { // A longer list starts with its length.
		count, ids = uint64At(ids, 0), ids[8:]
	}
	if uint16At(page, 8) != freelistPage || count > uint64(len(ids)/8) {
		return badPage(id)
	}
	for i := range count {
		if !c.claim(uint64At(ids, i*8)) {
			return badPage(id)
		}
		c.free = append(c.free, uint64At(ids, i*8))
	}
	return nil
}

// tree checks the pages under id. The top tree holds buckets; a bucket holds records.
func (c *pageChecker) tree(id uint64, top bool) error {
	page, err := c.read(id)
	if err != nil {
		return err
	}
	switch uint16At(page, 8) {
	case branchPage:
		return c.branch(id, page, top)
	case leafPage:
		return c.leaf(id, page, top)
	}
	return badPage(id)
}

func (c *pageChecker) branch(id uint64, page []byte, top bool) error {
	count, size := uint16At(page, 10), uint64(len(page))
	if count == 0 {
		return badPage(id)
	}
	for i := range count {
		at := pageHeaderSize + i*elementSize // key offset 4, key size 4, child 8
		if at+elementSize > size || at+uint32At(page, at)+uint32At(page, at+4) > size {
			return badPage(id)
		}
		if err := c.tree(uint64At(page, at+8), top); err != nil {
			return err
		}
	}
	return nil
}

func (c *pageChecker) leaf(id uint64, page []byte, top bool) error {
	size := uint64(len(page))
	for i := range uint16At(page, 10) {
		at := pageHeaderSize + i*elementSize // flags 4, key offset 4, key size 4, value size 4
		if at+elementSize > size {
			return badPage(id)
		}
		start := at + uint32At(page, at+4) + uint32At(page, at+8)
		end := start + uint32At(page, at+12)
		if isBucket := uint32At(page, at)&bucketFlag != 0; end > size || isBucket != top {
			return badPage(id)
		}
		if top {
			if err := c.bucket(id, page[start:end]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *pageChecker) bucket(id uint64, value []byte) error {
	if len(value) < bucketHeaderSize {
		return badPage(id)
	}
	if root := uint64At(value, 0); root != 0 {
		return c.tree(root, false)
	}
	inline := value[bucketHeaderSize:]
	if len(inline) < pageHeaderSize || uint16At(inline, 8) != leafPage {
		return badPage(id)
	}
	return c.leaf(id, inline, false)
}
