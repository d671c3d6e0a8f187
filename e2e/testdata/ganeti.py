"""Has Ganeti's own code load an OS definition and run its scripts, with no cluster.

Usage: ganeti.py ACTION OS DISK NAME ADDRESS [PARAMETER=VALUE...], in a folder that has the definitions in os.d/.
"""
import os
import subprocess
import sys

action, os_name, disk_path, name, address = sys.argv[1:6]
parameters = dict(pair.split("=", 1) for pair in sys.argv[6:])

root = os.path.abspath("cluster/node")
os.environ.update(GANETI_HOSTNAME="node", GANETI_ROOTDIR=root)
for folder in ("etc/ganeti", "var/log/ganeti/os"):
    os.makedirs(os.path.join(root, folder), exist_ok=True)
with open(os.path.join(root, "etc/ganeti/file-storage-paths"), "w") as paths:
    paths.write(os.getcwd() + "\n")

sys.path.pop(0)  # this file is not the package
from ganeti import backend, objects, pathutils, serializer  # noqa: E402

pathutils.OS_SEARCH_PATH = [os.path.abspath("os.d")]
os.umask(0o077)

network = objects.Network(name="net", uuid="net-uuid", network="192.0.2.0/24", gateway="192.0.2.1")
nic = objects.NIC(mac="aa:00:00:12:34:56", uuid="nic-uuid", ip=address, nicparams={"mode": "bridged", "link": "br0"}, netinfo=network.ToDict())
disk = objects.Disk(dev_type="file", logical_id=("loop", os.path.abspath(disk_path)), size=os.path.getsize(disk_path) >> 20,
                    mode="rw", uuid="disk-uuid", params={}, children=[])
instance = objects.Instance(name=name, os=os_name, uuid="instance-uuid", ctime=1, mtime=1, primary_node="node", secondary_nodes=[],
                            hypervisor="kvm", osparams=parameters, osparams_private=serializer.PrivateDict(), beparams={}, hvparams={},
                            nics=[nic], disks_info=[disk])

if action == "validate":
    [(found, _, valid, why, variants, declared, versions, _)] = backend.DiagnoseOS(pathutils.OS_SEARCH_PATH)
    assert valid, why
    backend.ValidateOS(True, os_name, ["parameters"], parameters, False)
    print(found, variants, [parameter[0] for parameter in declared], versions)
elif action in ("create", "reinstall"):
    backend.InstanceOsAdd(instance, action == "reinstall", 1)
elif action.startswith("rename-from="):
    backend.RunRenameInstance(instance, action.split("=")[1], 0)
else:
    env, prefix, suffix, _ = backend._GetImportExportIoCommand(instance, action, "script", (disk, 0))
    with open("size", "w") as size:
        os.dup2(size.fileno(), 12)
        env["EXP_SIZE_FD"] = "12"
        subprocess.run(["bash", "-o", "pipefail", "-c", f"{prefix or ''} cat {suffix or ''}"], env=env, pass_fds=[12], check=True)
