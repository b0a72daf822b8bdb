#!/bin/sh
# Usage: dist.sh FOLDER OS/ARCH...
# Builds a static binary for each platform, a .deb for each Linux one, and SHA256SUMS.
set -eu
mkdir -p "$1"
out=$(cd "$1" && pwd)
shift
cd "$(dirname "$0")/.."
export CGO_ENABLED=0
umask 022

case $* in *linux/*)
	if ! command -v dpkg-deb >/dev/null; then
		echo "A .deb needs dpkg-deb; install dpkg, or leave Linux out of PLATFORMS." >&2
		exit 1
	fi
	;;
esac

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM
mkdir "$work/out"

build() { GOOS=$1 GOARCH=$2 go build -trimpath -buildvcs=auto -ldflags '-s -w' -o "$3" ./cmd/hub; }

# This machine's own build writes the completions and tells the version.
native=$(go env GOHOSTOS)/$(go env GOHOSTARCH)
build "${native%/*}" "${native#*/}" "$work/hub"
# A tilde sorts a pre-release before its release.
version=$("$work/hub" version | awk '{ print $2 }' | sed 's/^v//; s/-/~/; s/-/./g; s/^(devel)$/0.0.0/')
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH

# put MODE PATH writes its input into the package.
put() {
	mkdir -p "$root/${2%/*}"
	cat >"$root/$2"
	chmod "$1" "$root/$2"
}

# deb BINARY ARCH
deb() {
	case $2 in
	arm) arch=armhf ;;
	386) arch=i386 ;;
	ppc64le) arch=ppc64el ;;
	*) arch=$2 ;;
	esac
	root=$work/$arch
	put 755 usr/bin/hub <"$1"
	put 600 etc/hub/hub.yaml <packaging/hub.yaml
	mkdir -m 700 "$root/etc/hub/clients"
	for unit in hub.service hub-client@.service; do
		put 644 "usr/lib/systemd/system/$unit" <"packaging/$unit"
	done
	for pair in bash:bash-completion/completions/hub zsh:zsh/vendor-completions/_hub fish:fish/vendor_completions.d/hub.fish; do
		"$work/hub" completion "${pair%:*}" >"$work/completion"
		put 644 "usr/share/${pair#*:}" <"$work/completion"
	done
	for page in README.md docs/*.md; do
		put 644 "usr/share/doc/hub/$page" <"$page"
	done
	size=$(du -sk "$root" | cut -f1)
	sed "s/@VERSION@/$version/; s/@ARCH@/$arch/; s/@SIZE@/$size/" packaging/deb/control | put 644 DEBIAN/control
	echo /etc/hub/hub.yaml | put 644 DEBIAN/conffiles
	for script in postinst prerm postrm; do
		put 755 "DEBIAN/$script" <"packaging/deb/$script"
	done
	dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$work/out/hub_${version}_$arch.deb" >/dev/null
}

for platform; do
	echo "Building $platform"
	os=${platform%/*}
	binary=$work/out/hub-$os-${platform#*/}
	[ "$os" != windows ] || binary=$binary.exe
	if [ "$platform" = "$native" ]; then
		cp "$work/hub" "$binary"
	else
		build "$os" "${platform#*/}" "$binary"
	fi
	[ "$os" != linux ] || deb "$binary" "${platform#*/}"
done

# The last release is replaced only once this one is whole.
cd "$work/out"
if command -v sha256sum >/dev/null; then sha256sum hub*; else shasum -a 256 hub*; fi >SHA256SUMS
rm -f "$out"/hub-*-* "$out"/hub_*.deb
mv ./* "$out"
