{{ config(materialized='incremental', incremental_strategy='merge', unique_key='id') }}

select id, case when paid then 'paid' else 'open' end as status
from {{ ref('raw_orders') }}
