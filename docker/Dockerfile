# Build from the root of the checkout: docker build -f docker/Dockerfile -t cn_dolfinx .
# Another base must be a Debian or Ubuntu for x86-64 whose python3 is 3.12 or newer.
ARG BASE_IMAGE=docker.io/library/debian:trixie-20260713-slim
FROM ${BASE_IMAGE}

# By line: Python; the compiler for forms; rendering without a display; what Gmsh links to.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates python3 python3-dev python3-venv \
        gcc libc6-dev \
        libegl1 libegl-mesa0 libgl1 libgl1-mesa-dri libopengl0 \
        libfontconfig1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

# The dependencies come before the source, so that an edit does not install them again.
COPY requirements.txt /opt/cn_dolfinx/
RUN python3 -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --progress-bar off -r /opt/cn_dolfinx/requirements.txt

COPY . /opt/cn_dolfinx/
RUN /opt/venv/bin/pip install --no-cache-dir --no-build-isolation --no-index '/opt/cn_dolfinx[binary]' \
    && chmod -R a+rX /opt/cn_dolfinx \
    && useradd --create-home --user-group fenics \
    && install -d -o fenics -g fenics /home/fenics/results \
    && chmod 755 /home/fenics \
    && ln -s /opt/cn_dolfinx/demos /home/fenics/demos

# The caches lie in /tmp so that `docker run --user` works with any user id.
ENV PATH=/opt/venv/bin:$PATH \
    OMP_NUM_THREADS=1 \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/cache/matplotlib
USER fenics
WORKDIR /home/fenics
CMD ["mpirun", "-n", "2", "python", "demos/pincers.py", "--eps", "0.5", "--weights", "1", "1e-3", "--output", "results/pincers"]
