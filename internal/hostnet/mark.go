package hostnet

// CarrierMark is the firewall mark that MarkSocket sets. All clients on a host
// share it, so that two full tunnels cannot swallow each other's carrier.
const CarrierMark = 0x687562
