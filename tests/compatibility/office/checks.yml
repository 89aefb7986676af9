meta: {remedy: Ask the field office.}
expectations:
  - meta: {name: similar_means}
    kwargs: {max_value: 0.09}
  - type: expect_column_values_to_be_between
    kwargs: {column: members, min_value: 1, max_value: 30}
    severity: critical
    meta: {name: plausible_sizes, table: harmonised.survey, where: rooms > 0, waivable: false}
  - type: expect_column_values_to_be_between
    kwargs: {column: n, min_value: 70}
    severity: warning
    meta:
      name: large_districts
      stage: inputs
      query: select region, district, count(*) as n from harmonised.census group by all
      found: "{n} households in {region}/{district}"
      expected: at least {min_value}
      remedy: Merge it with a neighbour.
      subject: region
