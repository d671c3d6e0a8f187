// Package ganeti speaks Ganeti's OS interface, versions 10, 15 and 20: the variables that its scripts
// get, and the folder that holds them.
package ganeti

import (
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"reconcile/internal/boot/guest"
)

// Environment is the variables of a script.
type Environment map[string]string

// ParseEnvironment reads NAME=value pairs.
func ParseEnvironment(pairs []string) Environment {
	env := Environment{}
	for _, pair := range pairs {
		name, value, _ := strings.Cut(pair, "=")
		env[name] = value
	}
	return env
}

func errUnset(name string) error {
	return fmt.Errorf("%s is not set; this script is meant to be run by Ganeti", name)
}

// CheckVersion refuses an interface that the definition does not offer.
func (e Environment) CheckVersion() error {
	switch version := e["OS_API_VERSION"]; version {
	case "10", "15", "20", "":
		return nil
	default:
		return fmt.Errorf("OS_API_VERSION is %q; this definition supports 20, 15 and 10", version)
	}
}

// Debug reports whether Ganeti asks for details.
func (e Environment) Debug() bool { return e["DEBUG_LEVEL"] != "" && e["DEBUG_LEVEL"] != "0" }

// Disk returns the path of one of the instance's disks.
func (e Environment) Disk(index string) (string, error) {
	name := "DISK_" + index + "_PATH"
	if e[name] == "" {
		return "", fmt.Errorf("%s is not set: the instance has no such disk, or one that only the hypervisor can reach", name)
	}
	return e[name], nil
}

// StreamedDisk returns the path of the disk to "EXPORT" or "IMPORT", by any name that it has had.
func (e Environment) StreamedDisk(direction string) (string, error) {
	if path := cmp.Or(e[direction+"_DISK_PATH"], e[direction+"_DEVICE"], e[direction+"_PATH"]); path != "" {
		return path, nil
	}
	if index := e[direction+"_INDEX"]; index != "" {
		return e.Disk(index)
	}
	return "", errUnset(direction + "_DEVICE")
}

// Instance is what a guest is told about itself.
type Instance struct {
	Name string
	NICs []guest.NIC
	Parameters
}

// Address returns the first address of the instance, or "".
func (i Instance) Address() string {
	for _, nic := range i.NICs {
		if nic.Address.IsValid() {
			return nic.Address.String()
		}
	}
	return ""
}

var hostName = regexp.MustCompile(`^\w[\w.-]*$`)

// Instance reads the instance's name, NICs and parameters.
func (e Environment) Instance() (Instance, error) {
	instance := Instance{Name: e["INSTANCE_NAME"]}
	var err error
	instance.Parameters, err = e.Parameters()
	if instance.Name == "" {
		return instance, errUnset("INSTANCE_NAME")
	} else if !hostName.MatchString(instance.Name) || len(instance.Name) > 253 {
		return instance, fmt.Errorf("INSTANCE_NAME is %q, which is no host name", instance.Name)
	}
	count, _ := strconv.Atoi(e["NIC_COUNT"]) // unset means none
	for i := range min(count, 64) {
		prefix := fmt.Sprintf("NIC_%d_", i)
		var nic guest.NIC
		var nicErr error
		if nic.MAC, nicErr = net.ParseMAC(e[prefix+"MAC"]); nicErr != nil {
			err = errors.Join(err, fmt.Errorf("%sMAC is %q, which is no MAC address", prefix, e[prefix+"MAC"]))
		}
		err = errors.Join(err, optional(e, prefix+"IP", &nic.Address))
		family := map[bool]string{true: "6"}[nic.Address.Is6()]
		err = errors.Join(err, optional(e, prefix+"NETWORK_SUBNET"+family, &nic.Subnet), optional(e, prefix+"NETWORK_GATEWAY"+family, &nic.Gateway))
		instance.NICs = append(instance.NICs, nic)
	}
	return instance, err
}

func optional(e Environment, name string, into encoding.TextUnmarshaler) error {
	if strings.Contains(e[name], "%") || into.UnmarshalText([]byte(e[name])) != nil {
		return fmt.Errorf("%s is %q, which is no address", name, e[name])
	}
	return nil
}

// Variables returns the template variables of an instance: its name, its NICs and its parameters.
func (e Environment) Variables() map[string]string {
	variables := map[string]string{}
	for name, value := range e {
		if strings.HasPrefix(name, "OSP_") || strings.HasPrefix(name, "NIC_") || name == "INSTANCE_NAME" || name == "INSTANCE_UUID" || name == "OS_VARIANT" || name == "HYPERVISOR" {
			variables[name] = value
		}
	}
	return variables
}

// Parameters are the OS parameters that the definition itself acts on.
type Parameters struct {
	Wipe bool
	DNS  []netip.Addr
}

var builtInParameters = map[string]string{
	"wipe": "Whether a reinstall erases /var too (yes or no; default no)",
	"dns":  "Addresses of name servers, separated by spaces",
}

// Parameters checks all OSP_ variables, and reads the built-in ones.
func (e Environment) Parameters() (p Parameters, err error) {
	for name, value := range e {
		if strings.HasPrefix(name, "OSP_") && strings.ContainsFunc(value, unicode.IsControl) {
			err = errors.Join(err, fmt.Errorf("the parameter %s must be one line of text", strings.ToLower(name[4:])))
		}
	}
	switch strings.ToLower(e["OSP_WIPE"]) {
	case "yes", "true", "1":
		p.Wipe = true
	case "no", "false", "0", "":
	default:
		err = errors.Join(err, fmt.Errorf("the parameter wipe is %q; it must be yes or no", e["OSP_WIPE"]))
	}
	for word := range strings.FieldsSeq(e["OSP_DNS"]) {
		address, parseErr := netip.ParseAddr(word)
		if p.DNS = append(p.DNS, address); parseErr != nil || address.Zone() != "" {
			err = errors.Join(err, fmt.Errorf("the parameter dns holds %q, which is no IP address", word))
		}
	}
	return p, err
}
