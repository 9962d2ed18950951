# Built from the top of a clone: docker build --file deploy/containers/central.Dockerfile .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY shared shared
COPY central central
COPY edge edge
COPY simulators simulators
RUN python -m venv /opt/gridfence \
    && /opt/gridfence/bin/pip install --no-cache-dir --constraint constraints.txt ".[postgres,dask]"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/gridfence /opt/gridfence
ENV PATH=/opt/gridfence/bin:$PATH HOME=/tmp
USER 65534:65534
EXPOSE 8000
HEALTHCHECK --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz', timeout=5)"]
ENTRYPOINT ["gridfence"]
CMD ["central", "/etc/gridfence/central/central.toml"]
