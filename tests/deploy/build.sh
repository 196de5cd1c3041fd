# Builds deploy/Dockerfile as the image aoisched, with no Docker engine and no container registry.
# image.sh and compose.sh source it.
#
# The base is Debian's Python from debootstrap, tagged with the name in FROM. It is kept in the
# folder $work, for the next run. Where overlayfs is missing, set STORAGE_DRIVER=vfs.

export BUILDAH_ISOLATION=chroot STORAGE_DRIVER=${STORAGE_DRIVER:-overlay}
storage=(--root "$work/$STORAGE_DRIVER" --runroot "$work/run" --storage-driver "$STORAGE_DRIVER")
buildah() { command buildah "${storage[@]}" "$@"; }
base=$(sed -n 's/^FROM \([^ ]*\).*/docker.io\/library\/\1/p' deploy/Dockerfile | sort -u)

build_image() {
    if ! buildah inspect --type image "$base" > /dev/null 2>&1; then
        [ -x "$work/base/usr/bin/python" ] || debootstrap --variant=minbase \
            --include=ca-certificates,python-is-python3,python3-pip,python3-venv \
            "${base##*-}" "$work/base"
        blank=$(buildah from scratch)
        buildah add --quiet "$blank" "$work/base" /
        buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$blank"
        buildah commit --quiet --rm "$blank" "$base"
    fi

    # In the build, pip trusts the authorities that this machine does.
    buildah build --pull-never --volume /etc/ssl/certs:/etc/ssl/certs:ro \
        --file deploy/Dockerfile --tag aoisched .
}
