#!/bin/sh
# A lab stand-in for resolvconf(8), for systems that do not package openresolv.
# It knows -a and -d for one interface at a time, which is all that wg-quick uses.
set -eu
if [ ! -d /run/.lab ]; then
	echo "this resolvconf works only on a lab host" >&2
	exit 1
fi
saved=/run/resolv.conf.saved
for option; do
	case $option in
	-a)
		[ -e $saved ] || cp /etc/resolv.conf $saved
		cat >/etc/resolv.conf
		;;
	-d) [ ! -e $saved ] || mv $saved /etc/resolv.conf ;;
	esac
done
