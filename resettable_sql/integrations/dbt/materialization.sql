{# Written by: python -m resettable_sql.integrations.dbt #}

{% materialization materialized_view, adapter="duckdb" %}
  {% set relation = this.incorporate(type="view") %}
  {% set existing = load_cached_relation(this) %}
  {% set digest = "dbt model " ~ local_md5(sql) %}

  {{ run_hooks(pre_hooks, inside_transaction=False) }}
  {% do resettable_sql_transaction(pre_hooks) %}

  {% set found = resettable_sql_view(relation) if existing else none %}
  {% if found and found.digest == digest and found.state == "current" and not should_full_refresh() %}
    {% do store_raw_result(name="main", message="kept", code="skip", rows_affected=-1) %}
  {% elif found and found.on_stream and not should_full_refresh() %}
    {% do exceptions.raise_compiler_error(
      "The view " ~ relation ~ " was not built from this model's SQL, and its stream kept no rows "
      ~ "to build it again. Restore the SQL, or start the view empty with --full-refresh."
    ) %}
  {% else %}
    {% if existing and not found %}
      {% do adapter.drop_relation(existing) %}
    {% endif %}
    {# Outside a transaction, where views that dbt builds side by side can take turns. #}
    {% call statement("main", auto_begin=False) -%}
      create or replace materialized view {{ relation }} as
      {{ sql }}
    {%- endcall %}
    {% call statement("digest", auto_begin=False) -%}
      comment on view {{ relation.replace_path(identifier=relation.identifier ~ "_estimates") }}
      is '{{ digest }}'
    {%- endcall %}
  {% endif %}

  {% do resettable_sql_transaction(post_hooks, documented=relation) %}
  {{ run_hooks(post_hooks, inside_transaction=False) }}
  {{ return({"relations": [relation]}) }}
{% endmaterialization %}


{% macro resettable_sql_transaction(hooks, documented=none) %}
  {% call statement("begin") %} select 1 {% endcall %}
  {% do run_hooks(hooks, inside_transaction=True) %}
  {% if documented %}
    {% do persist_docs(documented, model) %}
  {% endif %}
  {% do adapter.commit() %}
{% endmacro %}


{% macro resettable_sql_view(relation) %}
  {% set database, schema, name = [relation.database, relation.schema, relation.identifier]
    | map("lower") | map("replace", "'", "''") %}
  {% set views = "duckdb_views() where lower(database_name) = '" ~ database ~ "'" %}
  {% if not run_query("select 1 from " ~ views ~ " and view_name = 'robust_views'").rows %}
    {{ return(none) }}
  {% endif %}
  {% set listing = adapter.quote(relation.database) ~ ".main.robust_views" %}
  {% set query %}
    select
      state,
      source in (select name from {{ listing }} where kind = 'stream') as on_stream,
      (
        select comment from {{ views }}
        and lower(schema_name) = '{{ schema }}' and lower(view_name) = '{{ name }}_estimates'
      ) as digest
    from {{ listing }}
    where kind = 'view' and lower(schema_name) = '{{ schema }}' and lower(name) = '{{ name }}'
  {% endset %}
  {% set rows = run_query(query).rows %}
  {{ return(rows[0].dict() if rows else none) }}
{% endmacro %}
