package hostnet

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/userdata"
	"golang.org/x/sys/unix"
)

const (
	sysctlRoot  = "/proc/sys/"
	lockTimeout = 30 * time.Second
)

// Settings changes sysctls that several processes may need at once, and
// remembers their original values as comments in an nftables table. That record
// lasts exactly as long as the change: through kill -9, but not a reboot. Every
// process in the namespace sees it, whatever its data folder.
//
// Keys are paths under /proc/sys. All methods but Close are called within Locked.
type Settings struct {
	// NFT is the connection to nftables, for the owner's tables too.
	NFT       *nftables.Conn
	chain     *nftables.Chain
	namespace *os.File
	files     map[string]*os.File // kept open, which binds them to the namespace
	originals []setting
}

type setting struct{ key, value string }

// OpenSettings prepares to keep the record in the inet table of that name.
func OpenSettings(table string) (*Settings, error) {
	namespace, err := openNamespace()
	if err != nil {
		return nil, err
	}
	nft, err := nftables.New(nftables.AsLasting())
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open nftables (the kernel needs nf_tables): %w", err), namespace.Close())
	}
	chain := &nftables.Chain{Name: "original_sysctls", Table: &nftables.Table{Name: table, Family: nftables.TableFamilyINet}}
	return &Settings{NFT: nft, chain: chain, namespace: namespace, files: map[string]*os.File{}}, nil
}

// Locked runs change while no other hub or client changes this namespace.
func (s *Settings) Locked(change func() error) error {
	return withLock(s.namespace, func() error {
		if err := s.load(); err != nil {
			return err
		}
		return change()
	})
}

func withLock(namespace *os.File, change func() error) error {
	fd := int(namespace.Fd())
	for deadline := time.Now().Add(lockTimeout); ; time.Sleep(10 * time.Millisecond) {
		err := unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB)
		if err == nil {
			break
		}
		if !errors.Is(err, unix.EWOULDBLOCK) || time.Now().After(deadline) {
			return fmt.Errorf("lock the network namespace (lslocks shows who holds it): %w", err)
		}
	}
	return errors.Join(change(), unix.Flock(fd, unix.LOCK_UN))
}

// Tables lists the inet tables whose names start with prefix.
func (s *Settings) Tables(prefix string) ([]*nftables.Table, error) {
	tables, err := s.NFT.ListTablesOfFamily(nftables.TableFamilyINet)
	if err != nil {
		return nil, fmt.Errorf("list nftables tables (the kernel needs nf_tables): %w", err)
	}
	return slices.DeleteFunc(tables, func(t *nftables.Table) bool { return !strings.HasPrefix(t.Name, prefix) }), nil
}

// load reads the record. If a firewall reload has removed it, what is in memory stands.
func (s *Settings) load() error {
	tables, err := s.Tables(s.chain.Table.Name)
	if err != nil || len(tables) == 0 {
		return err
	}
	rules, err := s.NFT.GetRules(s.chain.Table, s.chain)
	if err != nil {
		return fmt.Errorf("read the nftables table %s: %w", s.chain.Table.Name, err)
	}
	s.originals = nil
	for _, rule := range rules {
		comment, _ := userdata.GetString(rule.UserData, userdata.TypeComment)
		if key, value, ok := strings.Cut(comment, " was "); ok && strings.HasPrefix(key, "net/") {
			s.originals = append(s.originals, setting{key, value})
		}
	}
	return nil
}

// Original returns the value that key had before any process changed it.
func (s *Settings) Original(key string) (string, error) {
	if i := s.find(key); i >= 0 {
		return s.originals[i].value, nil
	}
	return s.read(key)
}

// Is reports whether key now has that value.
func (s *Settings) Is(key, value string) bool {
	current, err := s.read(key)
	return err == nil && current == value
}

// Kept reports whether the record has key.
func (s *Settings) Kept(key string) bool { return s.find(key) >= 0 }

// Keep adds the current values of keys to the record, unless it has them.
// Restore writes them back in the same order.
func (s *Settings) Keep(keys ...string) error {
	for _, key := range keys {
		if s.find(key) < 0 {
			value, err := s.read(key)
			if errors.Is(err, fs.ErrNotExist) {
				continue
			} else if err != nil {
				return err
			}
			s.originals = append(s.originals, setting{key, value})
		}
	}
	if len(s.originals) == 0 {
		return nil
	}
	s.NFT.AddTable(s.chain.Table)
	s.NFT.AddChain(s.chain)
	recorded, _ := s.NFT.GetRules(s.chain.Table, s.chain) // none before the first flush
	// The record only grows. Small batches keep the kernel's answers within the socket's buffer.
	for batch := range slices.Chunk(s.originals[min(len(recorded), len(s.originals)):], 32) {
		for _, o := range batch {
			comment := userdata.AppendString(nil, userdata.TypeComment, o.key+" was "+o.value)
			s.NFT.AddRule(&nftables.Rule{Table: s.chain.Table, Chain: s.chain, Exprs: []expr.Any{&expr.Counter{}}, UserData: comment})
		}
		if err := s.NFT.Flush(); err != nil {
			return fmt.Errorf("record sysctls in nftables: %w", err)
		}
	}
	return s.NFT.Flush()
}

// Set writes a sysctl, unless it has that value or its device is gone. Keep it first.
func (s *Settings) Set(key, value string) error {
	current, err := s.read(key)
	if err == nil && current != value {
		_, err = s.files[key].WriteAt([]byte(value), 0)
	}
	if ignore(err, fs.ErrNotExist) != nil {
		return fmt.Errorf("set the sysctl %s to %s (in a container, set it with --sysctl): %w", key, value, err)
	}
	return nil
}

// Restore writes the original values back, and then drops the record.
func (s *Settings) Restore() (err error) {
	for _, o := range s.originals {
		err = errors.Join(err, s.Set(o.key, o.value))
	}
	if err != nil {
		return err
	}
	s.originals = nil
	s.Drop(s.chain.Table)
	return s.NFT.Flush()
}

// Drop queues the removal of a table, which need not exist.
func (s *Settings) Drop(table *nftables.Table) {
	s.NFT.AddTable(table)
	s.NFT.DelTable(table)
}

// Close releases the descriptors, and restores nothing.
func (s *Settings) Close() error {
	for _, file := range s.files {
		_ = file.Close()
	}
	return errors.Join(s.NFT.CloseLasting(), s.namespace.Close())
}

func (s *Settings) find(key string) int {
	return slices.IndexFunc(s.originals, func(o setting) bool { return o.key == key })
}

func (s *Settings) read(key string) (string, error) {
	if s.files[key] == nil {
		file, err := s.open(key)
		if err != nil {
			return "", err
		}
		s.files[key] = file
	}
	var value [32]byte
	n, err := s.files[key].ReadAt(value[:], 0)
	return strings.TrimSpace(string(value[:n])), ignore(err, io.EOF)
}

func (s *Settings) open(key string) (*os.File, error) {
	ours, err := s.namespace.Stat()
	if err != nil {
		return nil, err
	}
	namespace, err := openNamespace()
	if err != nil {
		return nil, err
	}
	defer namespace.Close()
	if current, err := namespace.Stat(); err != nil || !os.SameFile(ours, current) {
		return nil, fmt.Errorf("open the sysctl %s: called from another network namespace", key)
	}
	if file, err := os.OpenFile(sysctlRoot+key, os.O_RDWR, 0); err == nil {
		return file, nil
	}
	// Reading is enough where the value is already right.
	return os.Open(sysctlRoot + key)
}

// openNamespace asks a socket for the calling thread's network namespace,
// since /proc may belong to another PID namespace.
func openNamespace() (*os.File, error) {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open the network namespace: %w", err)
	}
	defer func() { _ = unix.Close(socket) }()
	fd, err := unix.IoctlRetInt(socket, unix.SIOCGSKNS)
	if err != nil {
		return nil, fmt.Errorf("open the network namespace: %w", err)
	}
	return os.NewFile(uintptr(fd), "network namespace"), nil
}
