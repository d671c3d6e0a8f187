#!/bin/sh
# Builds an initramfs that can find an OSTree deployment. Each script has mounts of its own, which go when it ends.
set -eu
PATH=$PATH:/usr/sbin
mount -t proc proc "$TARGET/proc"
version=$(ls "$TARGET/usr/lib/modules")
chroot "$TARGET" dracut --force --no-hostonly --add ostree "/usr/lib/modules/$version/initramfs.img" "$version"
rm -f "$TARGET"/boot/initramfs-*
