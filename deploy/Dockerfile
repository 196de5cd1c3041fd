FROM python:3.11.13-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv --without-pip /opt/aoisched \
    && pip --python /opt/aoisched/bin/python install --no-cache-dir \
        --constraint deploy/constraints.txt ".[dashboard,postgres]" \
    && find /opt/aoisched -type d -name tests -prune -exec rm -r {} +
# The kernels are kept beside the package, and must run on any processor.
RUN NUMBA_CPU_NAME=generic /opt/aoisched/bin/python -c \
    "from aoisched.jit import prepare; prepare()"

FROM python:3.11.13-slim-bookworm
COPY --from=build /opt/aoisched /opt/aoisched
# A new volume takes its owner from the folder on which it is mounted.
RUN install -d -o 10001 -g 10001 /data
ENV PATH=/opt/aoisched/bin:$PATH NUMBA_CPU_NAME=generic
USER 10001:10001
WORKDIR /data
EXPOSE 50051 9464 9465
ENTRYPOINT ["aoisched"]
CMD ["serve"]
