"""Bind terms to typed expressions: resolve names, and lower SQL constructs to machine operations."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce

from controller.query import work_budget
from controller.query.analysis.scope import Scope
from controller.query.errors import QueryError
from controller.query.operators.aggregates import MEDIAN_PERCENT, AggregateOptions
from controller.query.operators.joins import get_table_indices
from controller.query.operators.pipeline import Pipeline, unwrap_table
from controller.query.operators.subqueries import Subquery
from controller.query.parsing.nodes import CustomOperator, Select, Term
from controller.query.semantics import expressions, functions
from controller.query.semantics.coercion import Coercer
from controller.query.semantics.expressions import BOOLEAN, NOW, REAL, Expr, apply_op, make_constant
from controller.query.semantics.functions import AGGREGATES
from controller.query.semantics.like import match_like
from controller.query.semantics.local_time import TIME_FIELDS, IrregularZoneError, extract_time_field
from controller.query.semantics.timing import parse_window, to_sample_count
from controller.query.semantics.window_functions import build_temporal
from protocol.machine import MAX_PANES

MAX_TERMS = 2000
MAX_DEPTH = 200
"""Measured after expanding aliases and subqueries. Each level takes a few Python stack frames."""
MAX_BRANCHES = 32
MAX_ROWS_COUNTED = 2**31
MAX_ROWS_SUMMED = 2**20


@dataclass(frozen=True)
class Alias:
    """A named column of the select list."""

    term: Term
    expr: Expr


@dataclass(frozen=True)
class Binder:
    """Resolves names and infers types for the terms of one SELECT."""

    scope: Scope
    operators: Mapping[str, CustomOperator]

    period_ms: int | None
    translate_subquery: Callable[[Select], Pipeline]
    aliases: Mapping[str, Alias] = field(default_factory=dict)
    aliases_first: bool = False
    """Whether an alias shadows a column of the same name."""
    in_select_list: bool = False
    """In the select list, a name is taken for a sensor in preference to a misused alias."""
    _cache: dict[int, tuple[Term, Expr]] = field(default_factory=dict, init=False)
    """Keyed by `id(term)`, since NULLIF, BETWEEN and CASE bind their subject more than once."""

    @property
    def coercer(self) -> Coercer:
        return self.scope.coercer

    def bind_number(self, term: Term) -> Expr:
        return self.coercer.to_number(self.bind_term(term), term)

    def bind_term(self, term: Term) -> Expr:
        if id(term) not in self._cache:
            work_budget.charge_steps(work_budget.TERM_STEPS * (2 + len(term.args)))
            expr = self._bind_uncached(term)
            if expr.size > MAX_TERMS or expr.depth > MAX_DEPTH:
                reason = f"an expression may have at most {MAX_TERMS:,} terms, nested {MAX_DEPTH} deep"
                raise QueryError(reason, term.span)
            self._cache[id(term)] = term, expr
        return self._cache[id(term)][1]

    def _bind_uncached(self, term: Term) -> Expr:
        op, args = term.op, term.args
        match op:
            case "literal":
                return self.scope.state.intern_constant(term.value)
            case "column":
                return self._bind_column(term)
            case "call":
                return self._bind_call(term)
            case "star" | "span":
                raise QueryError(f"{term.span.content} is not allowed here", term.span)
            case "=" | "<>" | "<" | "<=" | ">" | ">=":
                return self._bind_comparison(op, *args)
            case "between":
                lower = self._bind_comparison(">=", args[0], args[1])
                return apply_op("and", lower, self._bind_comparison("<=", args[0], args[2]))
            case "in":
                return self._bind_in(term)
            case "like":
                return self._bind_like(term)
            case "scalar" | "member" | "exists":
                return self._bind_subquery(term)
            case "known":
                return apply_op(op, self.bind_term(args[0]))
            case "case" | "switch":
                return self._bind_case(term)
        return apply_op(op, *map(self.bind_number, args))

    def _bind_column(self, term: Term) -> Expr:
        assert term.name
        alias = None if term.table else self.aliases.get(term.name.key)
        if alias and not self.aliases_first:
            circular = term.name.key in alias.term.column_names
            alias = None if circular or self.scope.has_column(term) else alias
        if alias:
            return alias.expr
        if self.scope.use_built_in(term, "hour"):
            return self._bind_time_field("hour", NOW, term)
        return self.scope.resolve_column(term, [] if self.in_select_list else list(self.aliases))

    def _bind_unified(self, *terms: Term, compared: bool = False, ordered: bool = False) -> list[Expr]:
        """Bind `terms` to one kind. They are comparison operands if `compared`, otherwise alternatives."""

        scope = self.scope

        def is_quoted_unknown(term: Term) -> bool:
            name = term.name if term.op == "column" and not term.table else None
            return bool(name and name.quoted and name.key not in self.aliases) and not scope.has_column(term)

        kinds = {self.bind_term(term).type.kind for term in terms if not is_quoted_unknown(term)}
        textual = bool(kinds & {"text", "mote"}) or ("id" in kinds and self.scope.schema.ids.has_names)
        # Next to a text operand, an unknown name in double quotes is a text literal.
        exprs = [
            self.scope.state.intern_constant(term.name.text)
            if textual and term.name and is_quoted_unknown(term)
            else self.bind_term(term)
            for term in terms
        ]
        return self.coercer.unify_kinds(exprs, terms, compared=compared, ordered=ordered)

    def _bind_comparison(self, op: str, *terms: Term) -> Expr:
        left, right = self._bind_unified(*terms, compared=True, ordered=op not in ("=", "<>"))
        return apply_op(op.replace(">", "<"), right, left) if op[0] == ">" else apply_op(op, left, right)

    def _bind_in(self, term: Term) -> Expr:
        subject, *choices = self._bind_unified(*term.args, compared=True)
        if any(choice.op != "constant" for choice in choices):
            return apply_op("or", *(apply_op("=", subject, choice) for choice in choices), make_constant(0))
        values = {choice.value for choice in choices}
        pairs = frozenset((value, 1) for value in values - {None})
        default = None if None in values else 0
        return self.coercer.apply_lookup(subject, expressions.Lookup(pairs, default), BOOLEAN)

    def _bind_like(self, term: Term) -> Expr:
        subject_term, pattern = term.args
        subject = self.bind_term(subject_term)
        if subject.type.kind in ("number", "time"):
            missing = f"no mote has an attribute {subject_term.span.excerpt}"
            cause = missing if subject.is_reading else f"{subject_term.span.excerpt} is a number"
            raise QueryError(f"LIKE tests text, and {cause}", subject_term.span)
        text = pattern.name.text if pattern.name and pattern.name.quoted else pattern.value
        if pattern.op == "literal" and text is None:
            return apply_op("=", subject, make_constant(None))
        if not isinstance(text, str) or pattern.op not in ("literal", "column"):
            raise QueryError("the pattern of LIKE is text in single quotes", pattern.span)
        subject = self.coercer.coerce_to(subject, "text", subject_term)
        escape = None if term.value is None else str(term.value)
        pairs = frozenset((match, 1) for match in match_like(text, escape, self.scope.state.texts))
        return self.coercer.apply_lookup(subject, expressions.Lookup(pairs, 0), BOOLEAN)

    def _bind_subquery(self, term: Term) -> Expr:
        assert term.select
        pipeline, type, args = self.translate_subquery(term.select), BOOLEAN, []
        if term.op == "exists":
            pipeline = pipeline.with_columns(())
        elif (width := len(pipeline.columns)) != 1:
            raise QueryError(f"this subquery must have one column, and has {width}", term.span)
        elif term.op == "member":
            pair = [self.bind_term(term.args[0]), pipeline.columns[0]]
            *args, column = self.coercer.unify_kinds(pair, (term.args[0], term), compared=True)
            pipeline = pipeline.with_columns([column])
        elif pipeline.total_rows > 1:
            reason = "this subquery may have several rows; use an aggregate, LIMIT 1 or IN"
            raise QueryError(reason, term.span)
        else:
            type = pipeline.columns[0].type
        return Expr("subquery", type, tuple(args), Subquery(term.op, pipeline), term.span)

    def _bind_case(self, term: Term) -> Expr:
        is_switch = term.op == "switch"
        *branches, default = term.args[is_switch:]
        if len(branches) > 2 * MAX_BRANCHES:
            raise QueryError(f"a CASE may have at most {MAX_BRANCHES} branches", term.span)
        *results, expr = self._bind_unified(*branches[1::2], default)
        bind_test = partial(self._bind_comparison, "=", term.args[0]) if is_switch else self.bind_number
        for test, result in reversed(list(zip(branches[::2], results, strict=True))):
            expr = apply_op("choose", expr, result, bind_test(test))
        return expr

    def _bind_call(self, term: Term) -> Expr:
        functions.check_call(term, self.operators)
        name = functions.get_call_name(term)
        if custom := self.operators.get(name):
            call = Expr("call", REAL, tuple(map(self.bind_number, term.args)), custom.name.key)
            return call if custom.limit is None else apply_op("integer", call, make_constant(custom.limit))
        if functions.is_aggregate(term, self.operators):
            return self._get_row_binder()._bind_aggregate(name, term)
        return (self._bind_temporal if name in functions.TEMPORAL else self._bind_scalar)(name, term)

    def _bind_scalar(self, name: str, term: Term) -> Expr:
        args = term.args
        match name:
            case "pi":
                return make_constant(math.pi)
            case "now":
                return NOW
            case "log10":
                return apply_op("/", apply_op("ln", self.bind_number(args[0])), make_constant(math.log(10)))
            case "round" if len(args) == 1:
                return apply_op(name, self.bind_number(args[0]), make_constant(0))
            case "nullif":
                value = self.bind_term(args[0])
                return apply_op("choose", value, make_constant(None), self._bind_comparison("=", *args))
            case "coalesce":
                return apply_op(name, *self._bind_unified(*args))
            case "min" | "max" | "least" | "greatest":
                op = "least" if name in ("min", "least") else "greatest"
                return reduce(lambda a, b: apply_op(op, a, b), self._bind_unified(*args, ordered=True))
            case _ if name in TIME_FIELDS:
                time = self.coercer.coerce_to(self.bind_term(args[0]), "time", args[0])
                return self._bind_time_field(name, time, term)
        return apply_op(name, *map(self.bind_number, args))

    def _bind_time_field(self, name: str, time: Expr, term: Term) -> Expr:
        if time.type.real:
            time = apply_op("integer", time, make_constant(NOW.type.limit))
        try:
            return extract_time_field(name, time, self.coercer.zone)
        except IrregularZoneError:
            reason = f"{self.coercer.zone} has no yearly rule for DST; set a fixed time_zone, e.g. Etc/GMT-1"
            raise QueryError(reason, term.span) from None

    def _bind_constant(self, term: Term) -> float:
        """Return the numeric constant `term`, or NaN, which fails every range check, if it is not one."""
        expr = self.bind_number(term)
        return expr.value if expr.op == "constant" and expr.value is not None else math.nan

    def _get_row_binder(self) -> "Binder":
        """Return the binder for the arguments of an aggregate."""
        aliases = self.aliases
        if self.in_select_list:
            aliases = {key: alias for key, alias in aliases.items() if alias.expr.ops.isdisjoint(AGGREGATES)}
        return replace(self, aliases=aliases, aliases_first=False)

    def _bind_aggregate(self, name: str, term: Term) -> Expr:
        subject, percent = term.args[0], MEDIAN_PERCENT
        if name == "count":
            is_count_star = subject.op == "star" and not term.distinct
            argument = make_constant(1) if is_count_star else self.bind_term(subject)
            type = BOOLEAN.widen_for_sum(MAX_ROWS_COUNTED)
        elif name in ("min", "max"):
            (argument,) = self._bind_unified(subject, ordered=True)
            type = argument.type
        else:
            argument = self.bind_number(subject)
            type = argument.type.widen_for_sum(MAX_ROWS_SUMMED) if name == "sum" else REAL
        if name == "percentile" and not 0 <= (percent := self._bind_constant(term.args[1])) <= 100:
            raise QueryError("PERCENTILE takes the value, then a percent from 0 to 100", term.args[1].span)
        if term.filter:
            argument = apply_op("choose", make_constant(None), argument, self.bind_number(term.filter))
        for inner in expressions.find_ops([argument], *AGGREGATES, "delta"):
            reason = "this is not allowed inside an aggregate; compute it in a subquery"
            raise QueryError(reason, inner.span or term.span)
        options = AggregateOptions(term.distinct and name not in ("min", "max"), percent)
        return Expr("percentile" if name == "median" else name, type, (argument,), options, term.span)

    def _parse_temporal_args(self, name: str, term: Term) -> tuple[float, Term]:
        """Return the parameter of the temporal function `name`, and its value term."""
        args = term.args
        match name:
            case "runsum":
                return 0, args[0]
            case "held":
                time, condition = args if args[0].op in ("literal", "span") else reversed(args)
                return to_sample_count(time, self.period_ms, "time of HELD"), condition
            case "lag":
                return to_sample_count(args[1], self.period_ms, "lag", MAX_PANES) if args[1:] else 1, args[0]
            case "expavg":
                if not 0 < (weight := self._bind_constant(args[0])) <= 1:
                    raise QueryError("the weight of EXPAVG must be above 0 and at most 1", args[0].span)
                return weight, args[1]
            case "delta":
                if not (threshold := self._bind_constant(args[0]) if args[1:] else 0) >= 0:
                    raise QueryError("DELTA takes a change of 0 or more, then the value", args[0].span)
                return threshold, args[-1]
        samples, _, subject = parse_window(term, self.period_ms)
        return samples, subject

    def _bind_temporal(self, name: str, term: Term) -> Expr:
        parameter, subject = self._parse_temporal_args(name, term)
        argument = self.bind_term(subject) if name in ("wincnt", "lag") else self.bind_number(subject)
        if "delta" in argument.ops:
            raise QueryError("DELTA is not allowed in a window function; use a subquery", subject.span)
        expr = build_temporal(name, parameter, argument, term)
        has_aggregate = any(functions.is_aggregate(child, self.operators) for child in subject.walk())
        if name != "delta" and not has_aggregate and argument.ops.isdisjoint(AGGREGATES):
            expr = self._push_to_table(expr, term)
        return apply_op("sqrt", expr) if name == "winstddev" else expr

    def _push_to_table(self, stream: Expr, term: Term) -> Expr:
        """Evaluate `stream` in the one table that it reads, over the rows that pass that table's filters."""
        tables = get_table_indices(stream) or set(range(len(self.scope.relations)))
        if len(tables) > 1 or "subquery" in stream.ops:
            raise QueryError("a window function must read one table, and no join or subquery", term.span)
        (index,) = tables
        argument, filters = unwrap_table(stream.args[0]), self.scope.relations[index].pipeline.filters
        if filters:
            argument = apply_op("choose", make_constant(None), argument, expressions.conjoin(filters))
        return Expr("table", stream.type, (replace(stream, args=(argument,)),), index, term.span)
