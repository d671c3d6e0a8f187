package guest

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"

	"reconcile/internal/sys/rootpath"
)

// NIC is a network interface. Without a subnet for its address, it uses DHCP.
type NIC struct {
	MAC     net.HardwareAddr
	Address netip.Addr
	Subnet  netip.Prefix
	Gateway netip.Addr
}

func (n NIC) isStatic() bool { return n.Address.IsValid() && n.Subnet.IsValid() }

func (n NIC) prefix() netip.Prefix {
	if n.isStatic() {
		return netip.PrefixFrom(n.Address, n.Subnet.Bits())
	}
	return netip.PrefixFrom(n.Address, n.Address.BitLen())
}

// SetNetwork configures the interfaces for NetworkManager or else systemd-networkd, by their MAC
// addresses. Only the first gateway is used.
func (s *System) SetNetwork(nics []NIC, dns []netip.Addr) {
	const managerGlob, networkdGlob = "/etc/NetworkManager/system-connections/reconcile-nic*.nmconnection", "/etc/systemd/network/80-reconcile-nic*.network"
	hasGateway := false
	for i, nic := range nics {
		if hasGateway || !nic.isStatic() {
			nic.Gateway = netip.Addr{}
		}
		hasGateway = hasGateway || nic.Gateway.IsValid()
		switch name := func(glob string) string { return strings.Replace(glob, "*", fmt.Sprint(i), 1) }; {
		case s.has("/usr/sbin/NetworkManager"):
			s.write(name(managerGlob), 0o600, managerConfig(i, nic, dns))
		case s.has("/lib/systemd/systemd-networkd") || s.has("/usr/lib/systemd/systemd-networkd"):
			if s.write(name(networkdGlob), 0o644, networkdConfig(nic, dns)); i == 0 {
				s.enable("systemd-networkd.service", "/lib/systemd/system/systemd-networkd.service", "multi-user.target")
			}
		default:
			slog.Warn("the system has neither NetworkManager nor systemd-networkd; configure this NIC with an Overlay", "nic", i)
			s.write(name(networkdGlob), 0o644, networkdConfig(nic, dns))
		}
	}
	s.removeMatching(managerGlob)
	s.removeMatching(networkdGlob)
	// systemd-networkd passes name servers on only to systemd-resolved.
	if target, _ := rootpath.Dir(s.Root).Readlink("/etc/resolv.conf"); len(dns) > 0 && target == "" {
		s.write("/etc/resolv.conf", 0o644, joined(dns, "nameserver %s\n"))
	}
}

func joined(addresses []netip.Addr, format string) (text string) {
	for _, address := range addresses {
		text += fmt.Sprintf(format, address)
	}
	return text
}

func networkdConfig(nic NIC, dns []netip.Addr) string {
	text := fmt.Sprintf("[Match]\nMACAddress=%s\n\n[Network]\n%s", nic.MAC, joined(dns, "DNS=%s\n"))
	if !nic.isStatic() {
		text += "DHCP=yes\n"
	}
	if nic.Address.IsValid() {
		text += fmt.Sprintf("Address=%s\n", nic.prefix())
	}
	if nic.Gateway.IsValid() {
		text += fmt.Sprintf("\n[Route]\nGateway=%s\nGatewayOnLink=yes\n", nic.Gateway)
	}
	return text
}

func managerConfig(index int, nic NIC, dns []netip.Addr) string {
	text := fmt.Sprintf("[connection]\nid=nic%d\ntype=ethernet\n\n[ethernet]\nmac-address=%s\n", index, nic.MAC)
	for _, family := range []struct {
		name string
		has  func(netip.Addr) bool
	}{{"ipv4", netip.Addr.Is4}, {"ipv6", netip.Addr.Is6}} {
		method := map[bool]string{true: "manual", false: "auto"}[nic.isStatic() && family.has(nic.Address)]
		text += fmt.Sprintf("\n[%s]\nmethod=%s\n", family.name, method)
		if family.has(nic.Address) {
			text += fmt.Sprintf("address1=%s\n", nic.prefix())
		}
		if family.has(nic.Gateway) {
			text += fmt.Sprintf("gateway=%s\n", nic.Gateway)
		}
		if servers := slices.DeleteFunc(slices.Clone(dns), func(a netip.Addr) bool { return !family.has(a) }); len(servers) > 0 {
			text += "dns=" + joined(servers, "%s;") + "\n"
		}
	}
	return text
}
