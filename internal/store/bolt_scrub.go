package store

import (
	"bytes"
	"context"
	"os"
)

// Scrub zeroes the free pages, and those past the latest commit's end, which a
// crashed commit may have written. No live page is touched, so it may be cut short.
func (s *boltStore) Scrub(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reading.Lock()
	defer s.reading.Unlock()
	if err := ctx.Err(); err != nil {
		return err
	}
	file, err := os.OpenFile(s.db.Path(), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	pages, err := walkPages(file, s.db.Info().PageSize)
	if err != nil {
		return err
	}
	unused := pages.free
	for id := uint64(len(pages.seen)); id < uint64(info.Size())/pages.pageSize; id++ {
		unused = append(unused, id)
	}
	page, zeros := make([]byte, pages.pageSize), make([]byte, pages.pageSize)
	for _, id := range unused {
		at := int64(id * pages.pageSize)
		if _, err := file.ReadAt(page, at); err != nil {
			return err
		}
		if bytes.Equal(page, zeros) {
			continue // Writing would fill in a sparse file.
		}
		if _, err := file.WriteAt(zeros, at); err != nil {
			return err
		}
	}
	return file.Sync()
}
