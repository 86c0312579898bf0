name: shop
profile: shop
version: "1.0"

flags:
  send_anonymous_usage_stats: false

seeds:
  shop:
    raw_orders:
      +column_types:
        amount: numeric(10,2)

models:
  shop:
    +persist_docs:
      relation: true
      columns: true
