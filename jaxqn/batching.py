def run(plan, inputs):
    carry = plan.advance(inputs, plan.start(inputs))
    return carry.core, carry.records
