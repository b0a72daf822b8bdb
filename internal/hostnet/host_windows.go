package hostnet

import (
	"errors"
	"fmt"
	"math/bits"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/windows"
	"golang.zx2c4.com/wireguard/tun"

	"smartvpn/internal/hostnet/plan"
)

type commands = plan.Windows

const (
	tunPrefix = "smartvpn"
	// unicastIf is both IP_UNICAST_IF and IPV6_UNICAST_IF.
	unicastIf = 31
)

// programPath avoids PATH, which an elevated process should not trust.
func programPath(program string) (string, error) {
	system, err := windows.GetSystemDirectory()
	return filepath.Join(system, program), err
}

func (t *TUN) create(mtu int) error {
	if !windows.GetCurrentProcessToken().IsElevated() {
		return &UnavailableError{windows.ERROR_ELEVATION_REQUIRED, "open the terminal with 'Run as administrator'"}
	}
	// The same two folders that the wintun package searches.
	library, err := windows.LoadLibraryEx("wintun.dll", 0, windows.LOAD_LIBRARY_SEARCH_APPLICATION_DIR|windows.LOAD_LIBRARY_SEARCH_SYSTEM32)
	if err != nil {
		return &UnavailableError{fmt.Errorf("load wintun.dll: %w", err), "put the wintun.dll for this processor, from https://www.wintun.net, beside hub.exe"}
	}
	defer func() { _ = windows.FreeLibrary(library) }()

	others, err := listAdapters()
	if err != nil {
		return err
	}
	for n := 0; t.name == "" || slices.ContainsFunc(others, func(a adapter) bool { return a.name == t.name }); n++ {
		t.name = tunPrefix + strconv.Itoa(n)
	}
	if t.device, err = tun.CreateTUN(t.name, mtu); err != nil {
		return &UnavailableError{err, "see whether security software blocks the Wintun driver"}
	}
	if err := t.awaitInterface(); err != nil {
		return errors.Join(err, t.device.Close())
	}
	return nil
}

// awaitInterface waits for TCP/IP to bind to the new adapter, which it does a family at a time.
func (t *TUN) awaitInterface() error {
	native, ok := t.device.(*tun.NativeTun)
	if !ok {
		return fmt.Errorf("%s is not a Wintun adapter", t.name)
	}
	const step, patienceForIPv6 = 50 * time.Millisecond, 3 * time.Second
	var err error
	for deadline := time.Now().Add(commandPatience); time.Now().Before(deadline); time.Sleep(step) {
		var row windows.MibIpInterfaceRow
		if row, err = ipInterface(native.LUID(), windows.AF_INET); err != nil {
			continue
		}
		t.index, t.commands = int(row.InterfaceIndex), plan.Windows(row.InterfaceIndex)
		for waited := time.Duration(0); waited < patienceForIPv6; waited += step {
			if _, err := ipInterface(native.LUID(), windows.AF_INET6); err == nil {
				t.hasIPv6 = true
				break
			}
			time.Sleep(step)
		}
		return nil
	}
	return fmt.Errorf("wait for IPv4 on %s: %w", t.name, err)
}

func ipInterface(luid uint64, family uint16) (windows.MibIpInterfaceRow, error) {
	row := windows.MibIpInterfaceRow{Family: family, InterfaceLuid: luid}
	err := windows.GetIpInterfaceEntry(&row)
	return row, err
}

func bindToInterface(fd uintptr, isIPv6 bool, index4, index6 int) error {
	if index6 != 0 {
		if err := windows.SetsockoptInt(windows.Handle(fd), windows.IPPROTO_IPV6, unicastIf, index6); err != nil {
			return err
		}
	}
	if index4 == 0 {
		return nil
	}
	// Only the IPv4 option takes its index in network byte order.
	err := windows.SetsockoptInt(windows.Handle(fd), windows.IPPROTO_IP, unicastIf, int(bits.ReverseBytes32(uint32(index4))))
	if err != nil && isIPv6 {
		if only, _ := windows.GetsockoptInt(windows.Handle(fd), windows.IPPROTO_IPV6, windows.IPV6_V6ONLY); only != 0 {
			return nil
		}
	}
	return err
}

func routingTable() ([]plan.Route, error) {
	adapters, err := listAdapters()
	if err != nil {
		return nil, err
	}
	var rows *windows.MibIpForwardTable2
	if err := windows.GetIpForwardTable2(windows.AF_UNSPEC, &rows); err != nil {
		return nil, fmt.Errorf("list the host's routes: %w", err)
	}
	defer windows.FreeMibTable(unsafe.Pointer(rows))
	var table []plan.Route
	for _, row := range rows.Rows() {
		i := slices.IndexFunc(adapters, func(a adapter) bool { return a.luid == row.InterfaceLuid })
		raw := &row.DestinationPrefix.Prefix
		link, err := ipInterface(row.InterfaceLuid, raw.Family)
		if i < 0 || !adapters[i].isUp || err != nil {
			continue
		}
		destination := netip.AddrFrom16((*windows.RawSockaddrInet6)(unsafe.Pointer(raw)).Addr)
		if raw.Family == windows.AF_INET {
			destination = netip.AddrFrom4((*windows.RawSockaddrInet4)(unsafe.Pointer(raw)).Addr)
		}
		table = append(table, plan.Route{
			Network: netip.PrefixFrom(destination, int(row.DestinationPrefix.PrefixLength)),
			Index:   int(row.InterfaceIndex),
			Metric:  uint64(row.Metric) + uint64(link.Metric),
			Tunnel:  adapters[i].isTunnel(),
		})
	}
	return table, nil
}

type adapter struct {
	name, guid string
	luid       uint64
	index6     uint32
	isUp       bool
	resolvers  []netip.Addr
}

func (a adapter) isTunnel() bool { return strings.HasPrefix(a.name, tunPrefix) }

func listAdapters() (adapters []adapter, err error) {
	var first *windows.IpAdapterAddresses
	for size := uint32(16 << 10); ; {
		first = (*windows.IpAdapterAddresses)(unsafe.Pointer(&make([]byte, size)[0]))
		if err = windows.GetAdaptersAddresses(windows.AF_UNSPEC, 0, 0, first, &size); !errors.Is(err, windows.ERROR_BUFFER_OVERFLOW) {
			break
		}
	}
	if err != nil {
		return nil, fmt.Errorf("list the host's adapters: %w", err)
	}
	for a := first; a != nil; a = a.Next {
		found := adapter{
			name: windows.UTF16PtrToString(a.FriendlyName), guid: windows.BytePtrToString(a.AdapterName),
			luid: a.Luid, index6: a.Ipv6IfIndex, isUp: a.OperStatus == windows.IfOperStatusUp,
		}
		for server := a.FirstDnsServerAddress; server != nil; server = server.Next {
			if address, ok := netip.AddrFromSlice(server.Address.IP()); ok {
				found.resolvers = append(found.resolvers, address.Unmap())
			}
		}
		adapters = append(adapters, found)
	}
	return adapters, nil
}
