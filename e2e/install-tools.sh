#!/bin/sh
# Installs the Debian packages that the tests need, if this is root on Debian. Otherwise it names the
# missing ones, and the tests that need them are skipped. With "all", it adds those for QEMU and
# the benchmarks.
set -eu

packages="ostree git git-lfs gnupg openssh-client dnf rpm createrepo-c busybox-static attr libcap2-bin xz-utils zstd bzip2
	e2fsprogs xfsprogs fdisk mtools grub-common qemu-utils util-linux strace
	python3-pycurl python3-simplejson python3-bitarray python3-openssl python3-pyparsing"
if [ "$(uname -m)" = x86_64 ]; then
	packages="$packages grub-pc-bin grub-efi-amd64-bin"
fi
# Some packages are wanted only for their files. Installing them would start services, or turn SELinux on.
unpacked="docker-registry ganeti-3.0 policycoreutils selinux-policy-default"
if [ "${1:-}" = all ]; then
	packages="$packages mmdebstrap qemu-system-x86 ovmf time"
	unpacked="$unpacked nginx"
fi

if ! command -v dpkg-query >/dev/null; then
	echo "This is not Debian: tests whose tools are missing will be skipped."
	exit 0
fi
missing=
for package in $packages; do
	[ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing="$missing $package"
done
if [ "$(id -u)" != 0 ]; then
	[ -z "$missing" ] || echo "Not root, so these packages are not installed:$missing"
	exit 0
fi

cache=${XDG_CACHE_HOME:-$HOME/.cache}/reconcile/packages
absent=
for package in $unpacked; do
	[ -d "$cache/$package" ] || absent="$absent $package"
done
[ -n "$missing$absent" ] || exit 0

apt-get update -qq || echo "Some package lists could not be updated; trying with the rest."
# shellcheck disable=SC2086
[ -z "$missing" ] || DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $missing >/dev/null
for package in $absent; do
	rm -rf "$cache/partial"
	mkdir -p "$cache/partial"
	(cd "$cache/partial" && apt-get -qq -o APT::Sandbox::User=root download "$package" && dpkg-deb -x ./*.deb files)
	if [ "$package" = selinux-policy-default ]; then
		# Compile the policy, as the package would on installation.
		tools=$cache/policycoreutils root=$cache/partial/files
		echo "compiler-directory = $tools/usr/libexec/selinux/hll" >"$root/etc/selinux/semanage.conf"
		for step in setfiles sefcontext_compile; do
			printf '[%s]\npath = /bin/true\nargs = $@\n[end]\n' $step >>"$root/etc/selinux/semanage.conf"
		done
		# shellcheck disable=SC2046
		"$tools/usr/sbin/semodule" -N -p "$root" -s default -i $(sed "s|.*|$root/usr/share/selinux/default/&.pp.bz2|" "$root/usr/share/selinux/default/.modules")
	fi
	mv "$cache/partial/files" "$cache/$package"
	rm -rf "$cache/partial"
done
