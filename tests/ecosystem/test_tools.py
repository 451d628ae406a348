"""Every optimizer inside the tools around it, against a bare loop."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch.optim import lr_scheduler
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

import nnopt
from tests.ecosystem import jobs
from tests.ecosystem.table import ONE_OF_EACH, ROWS, cell
from tests.methods import closure_of, data, descend, fit, flat, mse, network, same

X, Y = data()
TOOLS = {}


def tool(name):
    return lambda function: TOOLS.setdefault(name, function)


def bare(method, steps, model=None):
    model = model or network()
    return fit(model, method(model.parameters()), steps)


def lightning_fit(method, model, folder, epochs, batch_size=20, resume=None, **options):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model

        def training_step(self, batch):
            self.log("loss", loss := F.mse_loss(self.model(batch[0]), batch[1]))
            return loss

        def configure_optimizers(self):
            optimizer = method(self.parameters())
            return [optimizer], [nnopt.HarmonicLR(optimizer, 5)]

    quiet = dict.fromkeys(
        ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"), False
    )
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet, **options)
    trainer.fit(
        Module(), DataLoader(TensorDataset(*data(model[0].weight.dtype)), batch_size), ckpt_path=resume
    )
    trainer.save_checkpoint(folder / "last.ckpt")


def epochs_by_hand(method, epochs, batch_size):
    model = network()
    scheduler = nnopt.HarmonicLR(optimizer := method(model.parameters()), 5)
    for _ in range(epochs):
        for x, y in zip(X.split(batch_size), Y.split(batch_size)):
            descend(optimizer, lambda x=x, y=y: F.mse_loss(model(x), y), 1)
        scheduler.step()
    return flat(model.parameters())


@tool("Lightning, with resuming")
def _(method, model, folder):
    lightning_fit(method, model, folder, 2)
    lightning_fit(method, resumed := network(seed=3), folder, 3, resume=folder / "last.ckpt")
    assert torch.equal(flat(resumed.parameters()), epochs_by_hand(method, 3, 20))


@tool("Lightning's `accumulate_grad_batches`")
def _(method, model, folder):
    lightning_fit(method, model, folder, 2, accumulate_grad_batches=2)
    same(flat(model.parameters()), epochs_by_hand(method, 2, 40))


@tool("Lightning in bfloat16, with clipping")
def _(method, model, folder):
    model = model.float()
    before = mse(model)()
    lightning_fit(method, model, folder, 3, 40, precision="bf16-mixed", gradient_clip_val=10.0)
    assert mse(model)() < before


@tool("Hugging Face `Trainer`, with resuming")
def _(method, model, folder):
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(
        vocab_size=8, n_positions=6, n_embd=8, n_layer=1, n_head=2, bos_token_id=0, eos_token_id=0
    )
    texts = [{"input_ids": (torch.arange(6) + i) % 8, "labels": (torch.arange(6) + i) % 8} for i in range(8)]

    def run(schedule, resume=None):
        torch.manual_seed(0)
        gpt = transformers.GPT2LMHeadModel(config)
        optimizer = method(gpt.parameters())
        arguments = transformers.TrainingArguments(
            str(folder),
            max_steps=8,
            save_steps=4,
            logging_steps=1,
            report_to=[],
            use_cpu=True,
            disable_tqdm=True,
        )
        trainer = transformers.Trainer(
            gpt, arguments, train_dataset=texts, optimizers=(optimizer, schedule(optimizer, 3))
        )
        trainer.train(resume)
        assert trainer.state.log_history[7]["loss"] < trainer.state.log_history[0]["loss"]
        return flat(gpt.parameters())

    schedule = nnopt.HalvingLR if "Adam" in method.name else nnopt.HarmonicLR
    assert torch.equal(run(schedule), run(schedule, str(folder / "checkpoint-4")))


@tool("Accelerate")
def _(method, model, folder):
    accelerator = pytest.importorskip("accelerate").Accelerator(cpu=True)
    optimizer = method(model.parameters())
    model, optimizer, scheduler = accelerator.prepare(model, optimizer, nnopt.HarmonicLR(optimizer, 5))

    def closure():
        optimizer.zero_grad()
        accelerator.backward(loss := mse(model)())
        return loss

    for _ in range(3):
        optimizer.step(closure)
        scheduler.step()
        accelerator.save_state(str(folder))
        accelerator.load_state(str(folder))
    assert torch.equal(flat(model.parameters()), epochs_by_hand(method, 3, 40))


@tool("Accelerate's `gradient_accumulation_steps`")
def _(method, model, folder):
    accelerate = pytest.importorskip("accelerate")
    accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2)
    model, optimizer = accelerator.prepare(model, method(model.parameters()))
    try:
        for x, y in zip(X.split(20), Y.split(20)):
            with accelerator.accumulate(model):

                def closure(x=x, y=y):
                    accelerator.backward(F.mse_loss(model(x), y))

                optimizer.step(closure if method.closure else closure())
    finally:
        accelerate.state.GradientState._reset_state()
    same(flat(model.parameters()), bare(method, 1))


def scheduled(method, model, make, *arguments):
    """The scheduler's changes take effect like the same changes made by hand."""
    optimizer, reference = method(model.parameters()), network()
    scheduler, second, rates = make(optimizer), method(reference.parameters()), set()
    for _ in range(8):
        changed = {k: v for k, v in optimizer.param_groups[0].items() if k in ("lr", "momentum", "betas")}
        second.param_groups[0].update(changed)
        rates.add(changed["lr"])
        assert torch.equal(fit(model, optimizer, 1), fit(reference, second, 1))
        scheduler.step(*arguments)
    assert len(rates) > 2 and mse(model)() < mse(network())()


@tool("`OneCycleLR`")
def _(method, model, folder):
    scheduled(
        method,
        model,
        lambda o: lr_scheduler.OneCycleLR(o, o.defaults["lr"], 9, cycle_momentum=method.is_first_order),
    )


@tool("`SequentialLR`")
def _(method, model, folder):
    scheduled(
        method,
        model,
        lambda o: lr_scheduler.SequentialLR(
            o, [lr_scheduler.LambdaLR(o, lambda k: k / 3), nnopt.HalvingLR(o, 2)], [3]
        ),
    )


@tool("`ChainedScheduler`")
def _(method, model, folder):
    scheduled(
        method,
        model,
        lambda o: lr_scheduler.ChainedScheduler([lr_scheduler.LinearLR(o), nnopt.HarmonicLR(o, 2)]),
    )


@tool("`ReduceLROnPlateau`")
def _(method, model, folder):
    scheduled(method, model, lambda o: lr_scheduler.ReduceLROnPlateau(o, factor=0.5, patience=1), 1.0)


@tool("Autocast in bfloat16")
def _(method, model, folder):
    def run(around_the_step):
        model = network(torch.float32)
        optimizer = method(model.parameters())
        loss = mse(model) if around_the_step else torch.autocast("cpu", torch.bfloat16)(mse(model))
        with torch.autocast("cpu", torch.bfloat16, enabled=around_the_step):
            descend(optimizer, loss, 8)
        assert getattr(optimizer, "stats", {}).get("fast_path", 1) == 1
        return mse(model)()

    assert run(False) == run(method.closure) < 0.95 * mse(model)()


@tool("`GradScaler`")
def _(method, model, folder):
    model, scaler = copy.deepcopy(model).float() if not method.closure else model, torch.amp.GradScaler("cpu")
    optimizer = method(model.parameters())
    for factor in (1, torch.inf, 1):
        optimizer.zero_grad()
        scaler.scale(mse(model)() * factor).backward()
        scaler.step(optimizer, *[lambda: scaler.scale(mse(model)())] * method.closure)
        scaler.update()
    same(flat(model.parameters()), bare(method, 2, network(torch.float32)), 1e-6)


@tool("Gradient clipping")
def _(method, model, folder):
    optimizer = method(model.parameters())

    def closure():
        loss = closure_of(optimizer, mse(model))()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.2)
        return loss

    for _ in range(3):
        optimizer.step(closure)
    assert mse(model)() < mse(network())()
    assert method.closure or not torch.equal(flat(model.parameters()), bare(method, 3))


@tool("Accumulation over chunks")
def _(method, model, folder):
    optimizer = method(model.parameters())

    def closure():
        optimizer.zero_grad()
        for x, y in zip(X.split(10), Y.split(10)):
            (F.mse_loss(model(x), y) / 4).backward()

    for _ in range(3):
        optimizer.step(closure)
    same(flat(model.parameters()), bare(method, 3), 1e-7)


def through(method, model, forward):
    descend(optimizer := method(model.parameters()), lambda: F.mse_loss(forward(X), Y), 3)
    same(flat(model.parameters()), bare(method, 3), 1e-7)
    assert getattr(optimizer, "stats", {}).get("fast_path", 1) == 1


@tool("Activation checkpointing")
def _(method, model, folder):
    through(method, model, lambda x: checkpoint(model, x, use_reentrant=False))


@tool("Reentrant checkpointing")
def _(method, model, folder):
    through(method, model, lambda x: checkpoint(model[1:], model[0](x), use_reentrant=True))


@tool("`torch.compile` on the model")
def _(method, model, folder):
    through(method, model, torch.compile(model, backend="aot_eager"))


@tool("Step hooks, `deepcopy`, pickling")
def _(method, model, folder):
    optimizer, calls = method(model.parameters()), []
    with optimizer.register_step_post_hook(lambda *_: calls.append(1)):
        fit(model, optimizer, 2)
    assert len(calls) == 2
    assert torch.equal(
        fit(*pickle.loads(pickle.dumps(copy.deepcopy((model, optimizer)))), 1), bare(method, 3)
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ONE_OF_EACH, ids=lambda method: method.name)
@pytest.mark.parametrize("name", TOOLS)
def test_the_cell_of_the_table_is_true(name, method, tmp_path):
    model = network()
    if cell(name, method) == "yes":
        TOOLS[name](method, model, tmp_path)
    else:
        with pytest.raises(
            (ValueError, TypeError), match=r"needs a closure|GradScaler|use_reentrant|accumulat"
        ):
            TOOLS[name](method, model, tmp_path)
        assert torch.equal(flat(model.parameters()), flat(network().parameters()))


def test_the_usual_loop_of_a_grad_scaler_is_refused_by_name():
    model, scaler = network(torch.float32), torch.amp.GradScaler("cpu")
    scaler.scale(mse(model)()).backward()
    with pytest.raises(ValueError, match="GradScaler"):
        scaler.step(nnopt.LBFGS(model.parameters()))


def test_every_row_of_the_table_has_a_test():
    assert {*ROWS} == {*TOOLS, *jobs.TOOLS}
