# From the top of the checkout: docker build -f docker/Dockerfile -t pdereg .
FROM debian:trixie-slim

# Forms compile at run time, so the compiler stays. OSMesa draws without a screen; the rest is for gmsh.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3 python3-dev python3-venv libosmesa6 \
        libfontconfig1 libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
    && apt-get clean && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH LANG=C.UTF-8

# pip reads these. Set them to install from a folder of wheels that is mounted for the build.
ARG PIP_NO_INDEX
ARG PIP_FIND_LINKS
COPY docker/requirements.txt /opt/pdereg/
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --no-deps --only-binary :all: -r /opt/pdereg/requirements.txt

COPY pyproject.toml README.md LICENSE /tmp/source/
COPY pdereg /tmp/source/pdereg
RUN pip install --no-cache-dir --no-deps --no-build-isolation /tmp/source && pip check && rm -r /tmp/source

# UCX's default transport takes 4 MB of /dev/shm for each rank, and Docker gives 64 MB. System V memory is
# not counted there. Naming the transports also keeps UCX away from devices that a container may not open.
ENV UCX_TLS=self,sysv,tcp

# The cache is open to all, since the container may run under any user id.
COPY docker/warm_cache.py /opt/pdereg/
RUN OMP_NUM_THREADS=1 XDG_CACHE_HOME=/var/cache/pdereg python /opt/pdereg/warm_cache.py \
    && find /var/cache/pdereg -name '*.o' -delete \
    && chmod -R a+rwX /var/cache/pdereg

# A hook in Python, not in the entry point, which `docker exec` and `apptainer exec` skip.
COPY docker/image_cache.py docker/entrypoint.sh /opt/pdereg/
COPY demos /opt/pdereg/demos
RUN site="$(python -c 'import site; print(site.getsitepackages()[0])')" \
    && mv /opt/pdereg/image_cache.py "$site/pdereg_image_cache.py" \
    && echo 'import pdereg_image_cache; pdereg_image_cache.select()' >"$site/pdereg_image_cache.pth" \
    && chmod -R a+rX /opt/pdereg "$site/pdereg_image_cache.py" \
    && useradd --create-home --uid 1000 pdereg \
    && install -d -m 1777 /work

USER pdereg
WORKDIR /work
ENTRYPOINT ["bash", "/opt/pdereg/entrypoint.sh"]
CMD ["pdereg", "--help"]
