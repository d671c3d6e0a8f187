package pass

import "testing"

func TestSlipsAreToldFromSeries(t *testing.T) {
	for pair, want := range map[[2]string]bool{
		{"database", "databse"}: true, {"web", "wbe"}: true, {"prod", "Prod"}: true, {"canary", "canery"}: true,
		{"role", "rol"}: true, {"us-east", "us_east"}: true, {"eu-centrl-1", "eu-central-1"}: true, {"web", "web "}: true,
		{"web", "web"}: false, {"rack1", "rack2"}: false, {"web", "web2"}: false, {"zone-a", "zone-b"}: false, {"racka", "rackb"}: false,
		{"us-east", "us-west"}: false, {"lon", "lyn"}: false, {"a", "ab"}: false, {"1.10", "11.0"}: false, {"", "1"}: false,
	} {
		if isSlip(pair[0], pair[1]) != want || isSlip(pair[1], pair[0]) != want {
			t.Errorf("%q: want %t", pair, want)
		}
	}
}
