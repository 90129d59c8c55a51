from lddmm_torch.cli.app import run

if __name__ == "__main__":
    run()
