#!/bin/sh
# Unpacks systemd-resolved and Debian's resolvconf under the folder $1, for the
# lab. Installing either would take over this machine's own DNS. The program
# $1/lab-resolvers then prints where they are.
set -eu
rm -rf "$1/resolvers"
mkdir -p "$1/resolvers"
cd "$1/resolvers"

wanted='systemd-resolved libsystemd-shared dbus-daemon resolvconf'
libraries=$(apt-get install -s --no-install-recommends systemd-resolved dbus-daemon |
	awk '$1 == "Inst" && $2 ~ /^lib/ && $2 !~ /^libc(6|-)/ { print $2 }')
# shellcheck disable=SC2086 # lists of words
apt-get download -qq $wanted $libraries
for package in *.deb; do
	mkdir part
	dpkg -x "$package" part
	# systemd-resolved has a link by the same name as the script.
	find part -type l -name resolvconf -delete
	# Releases differ in whether these folders are under /usr.
	for folder in part/usr part; do
		for name in bin sbin lib etc; do
			[ ! -d "$folder/$name" ] || cp -a "$folder/$name" .
		done
	done
	rm -r part "$package"
done
sed -i -E "s#(/usr)?/lib(exec)?/resolvconf#$PWD/lib/resolvconf#g" sbin/resolvconf etc/resolvconf/update.d/libc

printf '#!/bin/sh\nprintf %%s "%s"\n' "$PWD" >../lab-resolvers
chmod 755 ../lab-resolvers
