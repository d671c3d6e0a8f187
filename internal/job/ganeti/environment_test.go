package ganeti

import (
	"strings"
	"testing"
)

// What is written into the guest's host and network files is one word each.
func FuzzInstance(f *testing.F) {
	f.Add("a.example.org", "192.0.2.5", "192.0.2.0/24", "192.0.2.53 2001:db8::53")
	f.Add("a\nb", "fe80::1%a\nb", "", "fe80::1%a;b")
	f.Add("a", "", "", "fe80::1%a;b")
	f.Fuzz(func(t *testing.T, name, address, subnet, dns string) {
		env := Environment{"INSTANCE_NAME": name, "NIC_COUNT": "1", "NIC_0_MAC": "aa:00:00:12:34:56", "NIC_0_IP": address, "NIC_0_NETWORK_SUBNET": subnet, "OSP_DNS": dns}
		instance, err := env.Instance()
		if err != nil {
			return
		}
		words := []string{instance.Name, instance.Address()}
		for _, server := range instance.DNS {
			words = append(words, server.String())
		}
		if strings.ContainsAny(strings.Join(words, ""), " \t\r\n;#") {
			t.Fatalf("%q", words)
		}
	})
}
