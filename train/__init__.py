"""Train an image classifier with shuffled, stratified or MMD batches."""
