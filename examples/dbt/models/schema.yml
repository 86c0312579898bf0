version: 2

models:
  - name: paid_orders
    description: Orders that have been paid for.
    columns:
      - name: customer_id
        data_tests:
          - relationships:
              arguments:
                to: ref('raw_customers')
                field: id

  - name: customers
    description: Each customer's orders, summed.
    columns:
      - name: id
        data_tests: [unique, not_null]
      - name: tier
        description: Gold or standard.
        data_tests:
          - accepted_values:
              arguments:
                values: [gold, standard]
