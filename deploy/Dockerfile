# From the top of the checkout: docker build -f deploy/Dockerfile -t cdn-controller .
FROM python:3.12-slim AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY controller controller
RUN python -m venv /opt/cdn-controller && /opt/cdn-controller/bin/pip install --no-cache-dir .

FROM python:3.12-slim
COPY --from=build /opt/cdn-controller /opt/cdn-controller
RUN useradd --uid 9464 --home-dir /var/lib/cdn-controller --create-home cdn-controller
ENV PATH=/opt/cdn-controller/bin:$PATH \
    STATE_DIRECTORY=/var/lib/cdn-controller \
    NUMBA_CACHE_DIR=/var/lib/cdn-controller/numba \
    CREDENTIALS_DIRECTORY=/etc/cdn-controller
USER 9464
VOLUME /var/lib/cdn-controller
EXPOSE 9464
HEALTHCHECK --start-period=60s \
    CMD ["python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:9464/healthz')"]
ENTRYPOINT ["cdn-controller"]
CMD ["run", "--config", "/etc/cdn-controller/config.yaml"]
