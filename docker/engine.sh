# Sourced by the other scripts. Sets `image`, and `engine` to docker or buildah.

image=${IMAGE:-fespde}

if docker info >/dev/null 2>&1; then
  engine=docker
elif command -v buildah >/dev/null; then
  engine=buildah
  # These two need no daemon and no overlay file system, so they also work inside a container.
  export STORAGE_DRIVER="${STORAGE_DRIVER:-vfs}" BUILDAH_ISOLATION="${BUILDAH_ISOLATION:-chroot}"
else
  echo "No Docker engine answers, and buildah is not installed. Start Docker, or on Debian and" >&2
  echo "Ubuntu: sudo apt install buildah mmdebstrap debian-archive-keyring" >&2
  exit 2
fi
