import torch

from distdiff.forecast.prior.stream import KINDS, Stream


def test_the_stream_is_a_function_of_step_and_slot_and_has_every_kind():
    stream, slots = Stream(0), torch.arange(200)
    batches = [stream(step, slots) for step in range(len(KINDS))]
    part = Stream(0)(4, slots[50:60])
    torch.testing.assert_close(
        part.context, batches[4].context[50:60], equal_nan=True, atol=1e-4, rtol=1e-4
    )
    assert all(batch.target.isfinite().all() for batch in batches)
    assert {len(batch.history.seasons) for batch in batches} == {0, 1, 2}
    context, zero = batches[6].context, batches[6].history.zero
    lengths = (~context.isnan()).sum(1)
    assert lengths.min() < 12 < 150 < lengths.max()
    assert ((context == zero).sum(1) > lengths / 2).any()
    assert (context.isnan().diff(dim=1).sum(1) > 2).any()


def test_its_trends_are_as_often_down_as_up():
    stream = Stream(0)
    batch = stream(1, torch.arange(4000))
    moves = (batch.target[:, -1] - batch.context[:, -1]).sign()
    assert abs(moves.mean()) < 0.08  # running totals only rise
