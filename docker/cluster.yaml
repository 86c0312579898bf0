# PostgreSQL, two endpoints and three workers on one machine. Make the secrets once, and keep them:
#
#   (umask 077; cat > ~/tarn-cluster.env) <<END
#   POSTGRES_PASSWORD=$(openssl rand -hex 24)
#   TARN_ADMIN_PASSWORD=$(openssl rand -hex 24)
#   TARN_CLUSTER_SECRET=$(openssl rand -hex 32)
#   TARN_SECRETS_KEY=$(openssl rand -base64 32)
#   END
#   docker compose --file docker/cluster.yaml --env-file ~/tarn-cluster.env up
#   psql postgresql://admin@127.0.0.1:5432/main       # or :5433, for the other endpoint
#
# `up --scale worker=5` changes the number of workers, also while queries run.
name: tarn-cluster

x-tarn: &tarn
  build:
    context: ..
    dockerfile: docker/Dockerfile
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  # Longer than the 20 seconds that Tarn gives its statements after SIGTERM.
  stop_grace_period: 30s

x-shared-variables: &shared-variables
  TARN_CLUSTER_SECRET: ${TARN_CLUSTER_SECRET:?give 32 characters or more}
  # Each process would otherwise count on most of the machine.
  TARN_MEMORY_LIMIT: ${TARN_MEMORY_LIMIT:-2GiB}

x-endpoint: &endpoint
  <<: *tarn
  environment:
    <<: *shared-variables
    TARN_METASTORE: postgres://tarn@postgres/tarn
    PGPASSWORD: &postgres-password ${POSTGRES_PASSWORD:?give the catalog's database a password}
    TARN_SECRETS_KEY: ${TARN_SECRETS_KEY:?give 32 bytes in base64}
    TARN_ADMIN_PASSWORD: ${TARN_ADMIN_PASSWORD:?give admin a password}
    TARN_STORAGE_ROOT: /srv/tarn
    # The service's name stands for all its replicas.
    TARN_WORKERS: worker:7432
  networks: [default, catalog]
  depends_on:
    postgres:
      condition: service_healthy

services:
  postgres:
    image: postgres:17-bookworm
    environment:
      POSTGRES_USER: tarn
      POSTGRES_PASSWORD: *postgres-password
    volumes:
      - catalog:/var/lib/postgresql/data
    networks: [catalog]
    healthcheck:
      # By TCP, because the server that sets the database up answers on its socket and then stops.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=tarn]
      interval: 2s
      start_period: 60s
    restart: unless-stopped

  endpoint-1:
    <<: *endpoint
    ports:
      - 127.0.0.1:5432:5432
      - 127.0.0.1:8080:8080
    volumes:
      - endpoint-1:/var/lib/tarn
      - tables:/srv/tarn

  endpoint-2:
    <<: *endpoint
    ports:
      - 127.0.0.1:5433:5432
      - 127.0.0.1:8081:8080
    volumes:
      - endpoint-2:/var/lib/tarn
      - tables:/srv/tarn

  worker:
    <<: *tarn
    command: [worker, --spill-dir, /var/lib/tarn]
    environment: *shared-variables
    volumes:
      # Workers only read tables. The endpoints write them.
      - tables:/srv/tarn:ro
    deploy:
      replicas: 3

# Workers cannot reach the catalog.
networks:
  catalog:
    internal: true

volumes:
  catalog:
  tables:
  endpoint-1:
  endpoint-2:
