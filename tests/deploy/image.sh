#!/usr/bin/env bash
# Builds deploy/Dockerfile and runs the image, with no Docker engine and no container registry.
#
#     apt-get install buildah debootstrap
#     tests/deploy/image.sh [FOLDER]    # as root
#
# FOLDER keeps the images for the next run. The containers share this machine's network, and listen
# on loopback.
set -euo pipefail

cd "$(dirname "$0")/../.."
work=$(realpath -m "${1:-build/image}")
mkdir -p "$work"
source tests/deploy/build.sh
fail() { echo "FAILED: $1" >&2; cat "$work/log" >&2; exit 1; }

build_image
container=$(buildah from --pull-never aoisched)
root=$(buildah mount "$container")
server=
finish() {
    [ -z "$server" ] || kill "$server"
    wait
    buildah rm "$container" > /dev/null
    buildah rmi --prune > /dev/null
}
trap finish EXIT

# buildah has no read-only root, so each folder of the image is mounted read-only upon itself.
locked=()
for folder in home opt run/lock tmp usr var; do
    locked+=(--volume "$root/$folder:/$folder:ro")
done
run() { buildah run "${locked[@]}" --volume "$root/data:/data:ro" "$container" -- "$@"; }
: > "$work/log"
[ "$(run id -u)" = 10001 ] || fail "it does not run as its own user"
writable=$(run find / \( -path /dev -o -path /proc -o -path /sys -o ! -readable \) -prune \
    -o -type d -writable -print)
[ -z "$writable" ] || fail "it can write to $writable"

rm -rf "$work/data"
install -d -o 10001 -g 10001 "$work/data"
started=$SECONDS
buildah run "${locked[@]}" --volume "$work/data:/data" "$container" -- sh -c \
    'echo $$ > pid; exec aoisched serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0' \
    > "$work/log" 2>&1 &
running=$!
until address=$(grep -oP 'listening on \K\S+' "$work/log"); do
    kill -0 "$running" || fail "the server has ended"
    sleep 0.1
done
server=$(cat "$work/data/pid")
echo "ready after $((SECONDS - started)) s"

run aoisched health --server "$address"
run aoisched simulate sensors --policy priced+link --epochs 300 --id check --server "$address"
run aoisched status check --server "$address"
grep VmHWM "/proc/$server/status"
kill "$server"
server=
wait "$running" || fail "SIGTERM did not end it with 0"
if grep -qiE 'compiling|Traceback' "$work/log"; then fail "it compiled, or met an error"; fi
echo "the image of $(du -sm "$root" | cut -f1) MB works"
