# Central, mosquitto and PostgreSQL on one machine. docs/deployment.md gives the variables.

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  central:
    <<: *confined
    build:
      context: ../..
      dockerfile: deploy/containers/central.Dockerfile
    # Keys are private to their owner, so the container runs as that user.
    user: ${GRIDFENCE_USER:?set it to UID:GID of the owner of the bundles}
    init: true
    command:
      - central
      - /etc/gridfence/central/central.toml
      - --set=mqtt.host=mosquitto
      - --set=http.host=0.0.0.0
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it to a long random text}
      GRIDFENCE_ADMIN_TOKEN: ${GRIDFENCE_ADMIN_TOKEN:?set it to a long random text}
    volumes:
      - ${GRIDFENCE_CENTRAL:?set it to the folder of central.toml}:/etc/gridfence/central:ro
    tmpfs: [/tmp]
    ports: ["127.0.0.1:8000:8000"]
    networks: [default, database]
    depends_on:
      mosquitto:
        condition: service_started
      postgres:
        condition: service_healthy

  mosquitto:
    <<: *confined
    build:
      context: .
      dockerfile: mosquitto.Dockerfile
    user: ${GRIDFENCE_USER}
    volumes:
      - ${GRIDFENCE_BROKER:?set it to the folder of the broker bundle}:/etc/mosquitto/gridfence:ro
      - broker:/data
    ports: ["8883:8883"]
    ulimits:
      nofile: 65536

  postgres:
    <<: *confined
    image: postgres:15-bookworm
    user: postgres
    environment:
      POSTGRES_USER: gridfence
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes: ["database:/var/lib/postgresql/data"]
    tmpfs: [/tmp, "/var/run/postgresql:mode=1777"]
    networks: [database]
    healthcheck:
      # Over TCP, since the server that first sets up the database listens on a socket file alone.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=gridfence]
      interval: 5s
      retries: 20

networks:
  database:
    internal: true

volumes:
  broker:
  database:
