"""The query compiler: SQL text to a DAG (section 3.3) whose vertices carry code for the motes.

`parsing` builds the syntax tree, `analysis` binds it to the typed expressions of `semantics`,
`operators` turns clauses into pipelines and stages, and `codegen` assembles each stage.
"""

from controller.query.compiled_query import Query
from controller.query.compiler import compile_query
from controller.query.errors import ExplainError, QueryError
from controller.query.multi_query import Bundle, bundle_queries
from controller.query.semantics.pinned_schema import PinnedSchema

__all__ = ["Bundle", "ExplainError", "PinnedSchema", "Query", "QueryError", "bundle_queries", "compile_query"]
