# Debian's mosquitto is the one that the security tests run against.
FROM debian:bookworm-slim
# Any user may own the data, since the container runs as the owner of the bundle's key.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends mosquitto \
    && rm -r /var/lib/apt/lists/* \
    && install -d -m 1777 /data
COPY mosquitto.conf /etc/mosquitto/mosquitto.conf
USER 65534:65534
EXPOSE 8883
CMD ["/usr/sbin/mosquitto", "-c", "/etc/mosquitto/mosquitto.conf"]
