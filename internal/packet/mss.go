package packet

// ClampMSS lowers the segment size that the SYN p announces, so that the
// connection's packets fit mtu even where ICMP is filtered.
func (h *Header) ClampMSS(p Packet, mtu int) {
	const end, nop, mssKind, mssLen = 0, 1, 2, 4
	limit := mtu - tcpHeaderLen - ipv6HeaderLen
	if h.Src.Is4() {
		limit = mtu - tcpHeaderLen - ipv4HeaderLen
	}
	tcp := p.Data[h.Transport:h.Payload]
	for options := tcp[tcpHeaderLen:]; len(options) >= mssLen && options[0] != end; {
		switch {
		case options[0] == nop:
			options = options[1:]
			continue
		case options[1] < 2 || int(options[1]) > len(options):
			return
		case options[0] == mssKind && options[1] == mssLen && int(be.Uint16(options[2:])) > limit:
			// Adjusted, not computed anew, so that a wrong checksum stays wrong.
			before := Sum(tcp, 0)
			be.PutUint16(options[2:], uint16(limit))
			checksum := be.Uint16(tcp[tcpChecksumOffset:])
			be.PutUint16(tcp[tcpChecksumOffset:], fold(uint64(checksum)+uint64(before)+uint64(^Sum(tcp, 0))))
		}
		options = options[options[1]:]
	}
}
