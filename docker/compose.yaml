# The demo warehouse: docker compose --file docker/compose.yaml up
# The first start prints a psql line for each user. TARN_DEMO=false starts an empty warehouse.
name: tarn

services:
  tarn:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      TARN_DEMO: ${TARN_DEMO:-true}
      # Generated, and shown once, unless they are set.
      TARN_ADMIN_PASSWORD:
      TARN_DEMO_PASSWORD:
    ports:
      - 127.0.0.1:5432:5432
      - 127.0.0.1:8080:8080
    volumes:
      - data:/var/lib/tarn
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

volumes:
  data:
