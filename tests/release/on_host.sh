#!/bin/sh
# Usage: on_host.sh HOST COMMAND... Stands in for rsh, for the hosts that hosts.sh has made.
# Each has its own network, name, shared memory and cache. The other files are common to both.
set -eu
host=$1
shift
exec ip netns exec "$HOSTS-$host" unshare --uts --ipc --mount sh -ec "
  hostname $host
  mount -t tmpfs tmpfs /dev/shm
  mount --bind '$SITE/hosts' /etc/hosts
  mount --bind '$SITE/cache-$host' '$SITE/cache'
  export FESPDE_CACHE='$SITE/cache'
  exec $*"
