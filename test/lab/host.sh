# Process 1 of a lab host. $1 is the host's name.
set -eu

# First, so that no mount below can reach the real machine.
mount --make-rprivate /
mount -t proc proc /proc
mount -t tmpfs -o mode=755 tmpfs /run
# A user namespace may refuse this; only /sys/class/net is then out of date.
mount -t sysfs sysfs /sys 2>/dev/null || true

# Whole folders are covered, since programs replace resolv.conf by rename.
cover() {
	layer=/run/.lab$1
	mkdir -p "$layer/upper" "$layer/work"
	mount -t overlay -o "lowerdir=$1,upperdir=$layer/upper,workdir=$layer/work" overlay "$1" 2>/dev/null
}
if ! cover /etc; then
	cp -RP /etc/. /run/.lab/etc/upper 2>/dev/null || true # unreadable files are not needed
	mount --bind /run/.lab/etc/upper /etc
fi
cover /var/lib || mount -t tmpfs -o mode=755 tmpfs /var/lib
if [ -d /var/lib/hub ]; then
	rm -rf /var/lib/hub # hides the data of a hub installed on the real machine
fi

rm -f /etc/resolv.conf /etc/hosts
echo 'nameserver 127.0.0.1' >/etc/resolv.conf
printf '127.0.0.1 localhost %s\n::1 localhost\n' "$1" >/etc/hosts

# A new namespace inherits these from the real machine.
cd /proc/sys/net
echo 0 >ipv4/ip_forward
for scope in all default; do
	echo 0 >ipv4/conf/$scope/rp_filter
	if [ -d ipv6 ]; then
		echo 0 >ipv6/conf/$scope/disable_ipv6
		echo 0 >ipv6/conf/$scope/accept_dad
	fi
done
ip link set lo up

echo ready
# Standard input closes when the test ends or dies. Until then the shell reaps
# orphans; its exit makes the kernel kill every other process of the host.
cat >/dev/null
exit 0
