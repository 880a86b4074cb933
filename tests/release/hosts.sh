#!/bin/sh
# Runs an ensemble and a split mesh across two hosts, and holds them to the run on one.
# The hosts are network namespaces that reach only each other. See on_host.sh for what else is apart.
set -eu
root=$(cd "$(dirname "$0")/../.." && pwd)
if [ "$(id -u)" != 0 ] || ! command -v ip >/dev/null; then
  echo "Network namespaces need root and iproute2: sudo apt install iproute2" >&2
  exit 2
fi
export HOSTS=fespde-$$ SITE="$(mktemp -d)" OMP_NUM_THREADS=1 MPIR_CVAR_ENABLE_HEAVY_YIELD=1
on_host=$root/tests/release/on_host.sh

clean_up() {
  for host in one two; do
    ip netns pids "$HOSTS-$host" 2>/dev/null | xargs -r kill -KILL
    ip netns delete "$HOSTS-$host" 2>/dev/null || true
  done
  rm -rf "$SITE"
}
trap clean_up EXIT
trap 'exit 130' INT TERM

cd "$SITE"
mkdir cache
printf '127.0.0.1 localhost\n192.0.2.1 one\n192.0.2.2 two\n' >hosts
ip netns add "$HOSTS-one"
ip netns add "$HOSTS-two"
ip link add eth0 netns "$HOSTS-one" type veth peer name eth0 netns "$HOSTS-two"
grep -v localhost hosts | while read -r address host; do
  ip -n "$HOSTS-$host" address add "$address/24" dev eth0
  ip -n "$HOSTS-$host" link set lo up
  ip -n "$HOSTS-$host" link set eth0 up
done
# MPI passes over a link that is still coming up.
for host in one two; do
  timeout 20 sh -c "until ip -n $HOSTS-$host link show eth0 | grep -q 'state UP'; do sleep 0.1; done"
done
on_both() {
  timeout -s KILL 120 "$on_host" one mpirun -launcher rsh -launcher-exec "$on_host" -iface eth0 \
    -hosts one,two -n 2 "$@"
}
sent() { ip netns exec "$HOSTS-two" cat /sys/class/net/eth0/statistics/tx_bytes; }

# Each host solves for the noise's eigenfunctions itself, on a disc, where they come in pairs.
cat >case.toml <<END
[equation]
drift = "25*(u - u**3)"
diffusion = "u"
initial = "cos(3*x)*cos(2*y)"

[noise]
kind = "laplacian"
modes = 12
decay = 2.1

[space]
method = "fem"
mesh = "$root/meshes/disc.msh"

[time]
end = 0.1
steps = 20

[sampling]
paths = 16
seed = 1

[output]
observables = { mass = "u**2" }
END

for team in 1 2; do
  name=$([ $team = 1 ] && echo ensemble || echo split)
  job="fespde run case.toml --quiet --set space.ranks_per_path=$team"
  timeout -s KILL 120 mpirun -n 2 $job --out "$name-on-one-host"

  rm -rf cache-one cache-two && mkdir cache-one cache-two
  before=$(sent)
  on_both $job --out "$name"
  bytes=$(($(sent) - before))

  # Its paths alone are more than this, and the launcher's own talk is far less.
  [ "$bytes" -gt 100000 ] || { echo "Only $bytes bytes crossed the network." >&2 && exit 1; }
  for host in one two; do
    ls cache-$host/kernels/*.so cache-$host/forms/*/*.so cache-$host/eigenpairs*/*.npz >/dev/null
  done
  echo "Each host filled its own cache, and the second sent $bytes bytes."
  python "$root/tests/release/compare.py" "$name" "$name-on-one-host"
done

# The order of events in which MPICH 5.0 hangs with UCX. The split mesh meets it only by chance.
cat >any_source.py <<END
import fespde
from mpi4py import MPI

world = MPI.COMM_WORLD
if world.rank:
    world.Send(b"x", 0)
else:
    world.Probe(1)
    world.Irecv(bytearray(1), MPI.ANY_SOURCE).Wait()
END
on_both python any_source.py
echo "A message that came first was received from any source."
