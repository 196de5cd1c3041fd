#!/usr/bin/env bash
# Runs both compose files against Podman, with no Docker engine and no container registry.
#
#     apt-get install aardvark-dns buildah crun curl debootstrap iproute2 iptables jq netavark \
#         podman prometheus
#     COMPOSE=/path/to/docker-compose tests/deploy/compose.sh [FOLDER]    # as root
#
# FOLDER keeps the images for the next run. Prometheus and PostgreSQL are Debian's, in stand-ins for
# their official images. Debian has no Grafana, so that service is not started. Everything runs in
# network and mount namespaces of its own, so this machine's ports and firewall are untouched.
set -euo pipefail

cd "$(dirname "$0")/../.."
work=$(realpath -m "${1:-build/image}")
mkdir -p "$work"
source tests/deploy/build.sh
compose() { "${COMPOSE:-docker-compose}" --file "deploy/$file" "$@"; }
image_of() { file=compose.replicas.yaml compose config --format json | jq -r ".services.$1.image"; }

build_stand_ins() {
    local container name
    name=docker.io/$(image_of prometheus)
    if ! buildah inspect --type image "$name" > /dev/null 2>&1; then
        container=$(buildah from --pull-never "$base")
        buildah copy --quiet "$container" "$(command -v prometheus)" /bin/prometheus
        buildah config --entrypoint '["/bin/prometheus"]' "$container"
        buildah commit --quiet --rm "$container" "$name"
    fi
    name=docker.io/library/$(image_of postgres)
    if ! buildah inspect --type image "$name" > /dev/null 2>&1; then
        container=$(buildah from --pull-never "$base")
        buildah run "$container" -- sh -c 'apt-get update -qq && export DEBIAN_FRONTEND=noninteractive &&
            apt-get install -y -qq --no-install-recommends postgresql &&
            install -d -o postgres -g postgres -m 700 /var/lib/postgresql/data' > /dev/null
        buildah copy --quiet --chmod 755 "$container" tests/deploy/postgres.sh /start
        buildah config --user postgres --entrypoint '["/start"]' "$container"
        buildah commit --quiet --rm "$container" "$name"
    fi
}

# The builds need the network, so they come before the namespaces.
if [ -z "${IS_IN_NAMESPACES:-}" ]; then
    build_image
    build_stand_ins
    IS_IN_NAMESPACES=1 exec unshare --net --mount tests/deploy/compose.sh "$work"
fi

ip link set lo up
# The containers get no cgroups of their own, so they stay under the caller's limits. Even so, crun
# refuses a machine that has both versions of cgroups mounted.
if mountpoint -q /sys/fs/cgroup/unified; then umount /sys/fs/cgroup/unified; fi
limit() { echo "$(ulimit -S "$1"):$(ulimit -H "$1")" | sed s/unlimited/-1/g; }
export CONTAINERS_CONF=$work/containers.conf DOCKER_HOST=unix://$work/podman.sock
cat > "$CONTAINERS_CONF" <<END
[containers]
cgroups = "disabled"
# The caller's own. Podman would ask for higher ones, which it may not be allowed.
default_ulimits = ["nofile=$(limit -n)", "nproc=$(limit -u)"]
[engine]
runtime = "crun"
cgroup_manager = "cgroupfs"
events_logger = "file"
tmp_dir = "$work/tmp"
[network]
network_backend = "netavark"
network_config_dir = "$work/networks"
END
podman() { command podman "${storage[@]}" "$@"; }

# Without systemd, nothing else runs the health checks.
check_health() {
    while sleep 2; do
        for id in $(podman ps --quiet --filter health=starting); do
            podman healthcheck run "$id" > /dev/null 2>&1 || true
        done
    done
}

file=compose.yaml
"$(type -P podman)" "${storage[@]}" system service --time 0 "$DOCKER_HOST" 2> "$work/podman.log" &
helpers=($!)
check_health &
helpers+=($!)
finish() {
    compose down --volumes > /dev/null 2>&1 || true
    kill "${helpers[@]}"
    wait
}
trap finish EXIT
fail() { compose logs --tail 20 >&2; echo "FAILED in $file: $1" >&2; exit 1; }

expect() {
    local what=$1 deadline=$((SECONDS + 180))
    shift
    until "$@" > /dev/null 2>&1; do
        [ "$SECONDS" -lt "$deadline" ] || fail "$what"
        sleep 1
    done
    echo "ok: $what"
}
get() { curl --silent --fail --noproxy '*' --max-time 20 "$@"; }
query() { get --data-urlencode "query=$1" http://127.0.0.1:9090/api/v1/query | jq .data.result; }
all_four() { query "count(count by (access_point) ($1)) == 4" | jq --exit-status 'length == 1'; }
dashboard_lists_all() {
    # A page is sent before its figures are, so this asks as the dashboard does, from its container.
    get http://127.0.0.1:9465/ | grep "Search access points" &&
        [ "$(compose exec -T dashboard aoisched status --json | jq length)" = 4 ]
}

up() {
    file=$1
    local project services
    project=$(compose config --format json | jq -r .name)
    for service in $(compose config --format json | jq -r '.services | map_values(.build // empty) | keys[]'); do
        podman tag aoisched "docker.io/library/$project-$service"
    done
    mapfile -t services < <(compose config --services | grep -vx grafana)
    compose --progress quiet up --detach --no-build --pull never "${services[@]}" || fail "up"
    expect "$file: all access points close epochs" all_four 'rate(aoisched_epochs_total[10s]) > 20'
    expect "$file: the dashboard is served, and reaches the scheduler" dashboard_lists_all
}

down() {
    if compose logs | grep -E 'Traceback|Compiling'; then fail "a service compiled, or met an error"; fi
    compose --progress quiet down --volumes
}

expect "Podman answers" get --unix-socket "$work/podman.sock" http://podman/_ping
compose version

up compose.yaml
down

up compose.replicas.yaml
busiest=$(query 'topk(1, count by (instance) (aoisched_epochs_total))' | jq -r '.[0].metric.instance')
compose --progress quiet kill --signal KILL "${busiest%:*}"
expect "$file: with $busiest killed, the other replica serves all access points" \
    all_four "rate(aoisched_epochs_total{instance!=\"$busiest\"}[10s]) > 20"
expect "$file: the dashboard still reaches a scheduler" dashboard_lists_all
down
echo "both compose files work"
