"""A function of vector code that is written by hand, with its loads, stores, loops and branches."""

from collections.abc import Callable, Sequence

from llvmlite import ir

from gpuagg.compiler.llvm.vectors import INDEX, LANE, POINTER, REALS, Operations, Truth, Vector, splat


class Code(Operations):
    """One function, of the form  real name(real *data, int64 count, real *constants)."""

    def __init__(self, module: ir.Module, name: str, precision: str, lanes: int) -> None:
        function = ir.Function(module, ir.FunctionType(REALS[precision], [POINTER, INDEX, POINTER]), name)
        function.attributes.add("nounwind")
        super().__init__(ir.IRBuilder(function.append_basic_block()), precision, lanes)
        self.lanes = lanes
        self.data, self.count, self.constants = function.args

    def finish(self, result: Vector | None = None) -> None:
        """End the function, which returns the first lane of `result`, or 0."""
        self.builder.ret(self.builder.extract_element((result or self.number(0)).plain, LANE(0)))

    def at(self, pointer: ir.Value, offset: ir.Value | int) -> ir.Value:
        """The address so many numbers beyond `pointer`."""
        index = INDEX(offset) if isinstance(offset, int) else offset
        return self.builder.gep(pointer, [index], inbounds=True, source_etype=self.real)

    def row_at_count(self, stride: int) -> ir.Value:
        """The address of the row number `count` of `data`, whose rows are `stride` numbers long."""
        return self.at(self.data, self.builder.mul(self.count, INDEX(stride)))

    def load(self, pointer: ir.Value, offset: ir.Value | int = 0) -> Vector:
        return Vector(self, self.builder.load(self.at(pointer, offset), align=4, typ=self.kind))

    def store(self, value: Vector, pointer: ir.Value, offset: ir.Value | int = 0) -> None:
        self.builder.store(value.plain, self.at(pointer, offset), align=4)

    def broadcast(self, index: int) -> Vector:
        """One of the constants, in every lane."""
        value = self.builder.load(self.at(self.constants, index), typ=self.real)
        first = Vector(self, self.builder.insert_element(splat(self.kind, 0), value, LANE(0)))
        return first.shuffled(first, [0] * self.lanes)

    def loop(
        self,
        start: ir.Value,
        stop: ir.Value,
        stride: int,
        carried: Sequence[Vector],
        body: Callable[..., Sequence[Vector]],
    ) -> Sequence[Vector]:
        """Write  carried = body(pointer, *carried)  for each pointer from `start` up to `stop`, and at least once."""
        builder = self.builder
        before, inside = builder.block, builder.append_basic_block()
        builder.branch(inside)
        builder.position_at_end(inside)
        pointer = builder.phi(start.type)
        phis = [builder.phi(vector.raw.type) for vector in carried]

        # An empty instruction hides where the pointer comes from. LLVM would else add an index to each address, and
        # Intel's cores take such an instruction as two.
        row = builder.asm(ir.FunctionType(pointer.type, [pointer.type]), "", "=r,0", [pointer], side_effect=False)
        results = body(row, *(Vector(self, phi, old.negated) for phi, old in zip(phis, carried, strict=True)))

        following = self.at(pointer, stride)
        for phi, old, new in zip(phis, carried, results, strict=True):
            phi.add_incoming(old.raw, before)
            phi.add_incoming(new.raw if new.negated == old.negated else builder.fneg(new.raw), builder.block)
        pointer.add_incoming(start, before)
        pointer.add_incoming(following, builder.block)
        after = builder.append_basic_block()
        builder.cbranch(builder.icmp_unsigned("!=", following, stop), inside, after)
        builder.position_at_end(after)
        return results

    def either(
        self, condition: ir.Value, then: Callable[[], Sequence[Vector]], otherwise: Callable[[], Sequence[Vector]]
    ) -> list[Vector]:
        """Write two branches, and return the results of the one that is taken."""
        ends = []
        with self.builder.if_else(condition) as branches:
            for branch, write in zip(branches, (then, otherwise), strict=True):
                with branch:
                    ends.append(([result.plain for result in write()], self.builder.block))
        phis = [self.builder.phi(value.type) for value in ends[0][0]]
        for values, block in ends:
            for phi, value in zip(phis, values, strict=True):
                phi.add_incoming(value, block)
        return [Vector(self, phi) for phi in phis]

    def in_any_lane(self, truth: Truth) -> ir.Value:
        """A single truth value, on which the code can branch."""
        lanes = self.builder.bitcast(truth.raw, ir.IntType(self.lanes))
        return self.builder.icmp_unsigned("!=", lanes, lanes.type(0))
