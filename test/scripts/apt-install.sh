#!/bin/sh
# Installs Debian packages without starting a service or removing a package.
set -eu
if [ "$(id -u)" != 0 ]; then
	echo "Installing with sudo: $*" >&2
	exec sudo "$0" "$@"
fi
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
	trap 'rm -f $policy' EXIT
	trap 'exit 1' HUP INT TERM
	printf '#!/bin/sh\nexit 101\n' >$policy
	chmod 755 $policy
fi
export DEBIAN_FRONTEND=noninteractive
apt-get update -qq
apt-get install -qq -y --no-install-recommends --no-remove "$@"
