#!/bin/sh
# Builds an ordinary Debian root filesystem that can boot as an OSTree deployment.
# Needs root and mmdebstrap, and uses this machine's apt sources.
#
#   build-rootfs.sh [DIR]     default: rootfs, beside this script
set -eu

dest=${1:-$(dirname "$0")/rootfs}
if [ -e "$dest" ]; then
	echo "$dest exists; remove it to build it again"
	exit 0
fi

# The first line makes the tree boot. The second gives it the size and shape of a real server.
packages=systemd,systemd-sysv,udev,dbus,dracut,ostree,ostree-boot,linux-image-cloud-amd64
packages=$packages,git,openssh-server,python3,perl,locales,rpm,linux-headers-cloud-amd64

sources=/etc/apt/sources.list.d/debian.sources
[ -f "$sources" ] || sources=/etc/apt/sources.list

mkdir -p "$(dirname "$dest")"
rm -rf "$dest.partial"
# The kernel package builds an initramfs for the machine it is installed on. Replace it with a
# general one that has OSTree's module, which finds the deployment at boot.
# shellcheck disable=SC2016
mmdebstrap --variant=minbase --include="$packages" \
	--customize-hook='k=$(ls "$1/usr/lib/modules"); chroot "$1" dracut --force --no-hostonly --add ostree "/boot/initrd.img-$k" "$k"' \
	--customize-hook='rm -f "$1"/etc/ssh/ssh_host_* "$1/etc/hostname" "$1/etc/resolv.conf"; : >"$1/etc/machine-id"' \
	bookworm "$dest.partial" "$sources"
mv "$dest.partial" "$dest"
